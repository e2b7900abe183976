"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from pouw_ray import hosting

DEFAULT_HOME = hosting.DEFAULT_HOME

DATA_HELP = "A table (CSV, JSON Lines, ARFF, libsvm, Parquet, xlsx), arrays, text, or a folder of images."

Data = Annotated[Path, Argument(help=DATA_HELP, show_default=False)]
ResultFolder = Annotated[
    Path, Argument(metavar="RESULT", help="The --out folder of a task.", show_default=False)
]
AsJson = Annotated[bool, Option("--json", help="Print JSON on stdout.")]
Home = Annotated[Path, Option(envvar="POUW_HOME", metavar="DIR", help="The folder of keys and chain.")]
OptionalHome = Annotated[
    Path | None,
    Option(envvar="POUW_HOME", metavar="DIR", help="Keep keys and chain here, and use them again."),
]
Address = Annotated[str | None, Option(metavar="RAY", help="A Ray cluster, as HOST:PORT or 'auto'.")]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Where the result goes. By default a new pouw-result folder.")
]
TaskFile = Annotated[
    Path | None,
    Option("--task", metavar="FILE", help="A YAML or JSON task file. By default the data decides."),
]
Seed = Annotated[int, Option(help="Shuffles the rows, and draws a pretrained model's new weights.")]
WalletName = Annotated[str, Option("--wallet", metavar="NAME", help="The wallet that pays.")]
Labels = Annotated[
    Path | None, Option(metavar="FILE", help="The labels, if they are in a file of their own.")
]
Model = Annotated[
    str | None,
    Option(
        metavar="NAME_OR_FOLDER",
        help="A pretrained model to fine-tune: its name on the Hugging Face hub, or its folder.",
    ),
]
BaseModel = Annotated[
    str | None,
    Option(
        "--model",
        metavar="NAME_OR_FOLDER",
        help="Where the base weights are. By default, where the result says.",
    ),
]
Lora = Annotated[
    int | None,
    Option(
        metavar="RANK",
        help="Train adapters of this rank, or with 0 the model itself. By default its size decides.",
    ),
]
MaxLength = Annotated[
    int | None, Option(metavar="TOKENS", help="Cut longer texts to this length. By default the data decides.")
]
Assurance = Annotated[
    Literal["sampled", "full"] | None,
    Option(help="Auditors replay a sample of the iterations, the default, or all, at about twice the fee."),
]
