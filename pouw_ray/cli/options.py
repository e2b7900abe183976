"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

DEFAULT_HOME = Path("~/.pouw-ray")

Data = Annotated[Path, Argument(help="A CSV, TSV, Parquet, xlsx, NPZ or IDX file.", show_default=False)]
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
Seed = Annotated[int, Option(help="Shuffles the rows. The split and the first weights come from the chain.")]
WalletName = Annotated[str, Option("--wallet", metavar="NAME", help="The wallet that pays.")]

Target = Annotated[str | None, Option(metavar="COLUMN", help="The column to predict. By default the last.")]
Labels = Annotated[
    Path | None, Option(metavar="FILE", help="The labels, if they are in a file of their own.")
]
Kind = Annotated[str | None, Option(help="classification or regression. By default the target decides.")]
Ignore = Annotated[list[str] | None, Option(metavar="COLUMN", help="A column to leave out. May be repeated.")]
Categorical = Annotated[
    list[str] | None,
    Option(metavar="COLUMN", help="A column of numbers that are categories. May be repeated."),
]
Missing = Annotated[list[str] | None, Option(help="A further spelling of a missing value. May be repeated.")]
Encoding = Annotated[str | None, Option(help="The text encoding, such as cp1252, if it is not Unicode.")]
Delimiter = Annotated[str | None, Option(help="The character between cells, or 'tab' or 'space'.")]
DecimalMark = Annotated[str | None, Option("--decimal", help="The decimal mark: '.' or ','.")]
Header = Annotated[
    int | None, Option(metavar="LINE", help="The line that names the columns, or 0 if none does.")
]
Sheet = Annotated[str | None, Option(help="The worksheet of a workbook, by name or number.")]
