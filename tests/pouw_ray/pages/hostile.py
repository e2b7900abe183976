"""Text that a browser would act on, if it were not escaped."""

TASK_NAME = "</title><img src=x onerror=alert(1)>{{ 7 * 7 }}"
TARGET = "</svg><script>x()</script>"
LABELS = [
    "<b>bold</b>",
    '"><img src=x>',
    "' onfocus='x()",
    "&lt;",
    "{% raw %}",
    "<!--",
    "\N{RIGHT-TO-LEFT OVERRIDE}turned",
    "long" * 500,
    "猫",
    "plain",
]
