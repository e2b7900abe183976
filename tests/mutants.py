"""`make mutants`: break the rules in chain/task and chain/ledger one by one, and list what no test notices.

Mutmut does the work, as pyproject.toml configures it. It changes operators and numbers, but it never deletes
a check, which is the fault that matters most in consensus code. So this script gives it two more kinds of
mutant: one deletes a statement, and the other deletes one side of an `and` or an `or`. Mutmut has no public
way to add them, which is why setup.cfg allows only one version of it.

A survivor is not always a missing test, since some mutants behave exactly as the original does. Mutmut leaves
constants at the top of a module, the bounds of a record's fields, and properties as they are.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from fnmatch import fnmatch

import libcst
from mutmut.__main__ import collect_source_file_mutation_data, run
from mutmut.mutation.diff_apply import get_diff_for_mutant
from mutmut.mutation.mutators import mutation_operators
from mutmut.stats import status_by_exit_code


def delete_statement(line: libcst.SimpleStatementLine) -> Iterator[libcst.CSTNode]:
    """Only a `raise` or a call whose result is unused, such as `require(...)` or `message.check(...)`."""
    match line.body:
        case [libcst.Raise() | libcst.Expr(value=libcst.Call())]:
            yield line.with_changes(body=[libcst.Pass()])


def delete_operand(operation: libcst.BooleanOperation) -> Iterator[libcst.CSTNode]:
    for kept in operation.left, operation.right:
        yield kept.with_changes(lpar=[libcst.LeftParen()], rpar=[libcst.RightParen()])


def print_survivors(pattern: str) -> None:
    statuses = Counter[str]()
    for file, name, exit_code in collect_source_file_mutation_data(mutant_names=())[0]:
        if not fnmatch(name, pattern):
            continue
        status = status_by_exit_code[exit_code]
        statuses[status] += 1
        if status != "killed":
            print(f"{name}: {status}")
            for line in get_diff_for_mutant(name, path=file.path).splitlines()[2:]:
                if line.startswith(("-", "+")):
                    print(f"    {line[0]} {line[1:].strip()}")
    print(", ".join(f"{count} {status}" for status, count in statuses.most_common()))


def main() -> None:
    parser = argparse.ArgumentParser(prog="make mutants", description=__doc__.splitlines()[0])
    parser.add_argument("module", nargs="?", help="a package or module, such as chain.task.history.slots")
    parser.add_argument("--workers", type=int, help="the default is one for each core")
    arguments = parser.parse_args()
    mutation_operators.append((libcst.SimpleStatementLine, "deletion", delete_statement))
    mutation_operators.append((libcst.BooleanOperation, "deletion", delete_operand))
    # Mutmut runs every mutant that it is given by name. Given none, it skips those whose verdict still holds.
    names = [f"{arguments.module}.*"] if arguments.module else []
    run.callback(names, max_children=arguments.workers)
    print_survivors(names[0] if names else "*")


if __name__ == "__main__":
    main()
