"""Bar charts of whichever results are in benchmarks/out.

python -m benchmarks.plots
"""

import json

from matplotlib.figure import Figure

from benchmarks.harness import MINERS, OUT


def draw(name: str, unit: str, panels: dict[str, dict[str, float]]) -> None:
    figure = Figure(
        figsize=(7, 0.6 + sum(0.6 + 0.3 * len(bars) for bars in panels.values())), layout="constrained"
    )
    for axes, (title, bars) in zip(
        figure.subplots(len(panels), squeeze=False)[:, 0], panels.items(), strict=True
    ):
        axes.bar_label(
            axes.barh(list(bars), list(bars.values())),
            fmt=lambda value: f"{value:,.{2 * (value < 100)}f}",
            padding=3,
        )
        axes.set_title(title, loc="left")
        axes.invert_yaxis()
        axes.margins(x=0.15)
    figure.supxlabel(unit)
    figure.savefig(OUT / f"{name}.png")


def main() -> None:
    found = {path.stem: json.loads(path.read_text()).get("results") for path in OUT.glob("*.json")}
    for name in [name for name in found if name.startswith("throughput")]:
        panels = {
            task: {who: it["samples_per_second"] for who, it in runs.items()}
            for task, runs in found[name].items()
        }
        draw(name, "samples per second", panels)
    if "steps" in found:
        draw("steps", "milliseconds", {task: found["steps"][task]["steps"] for task in MINERS})
        draw("kernels", "milliseconds", found["steps"]["kernels"])
    if "growth-simulated" in found:
        cases = found["growth-simulated"]
        panels = {
            role: {case: it[role]["kilobytes"] for case, it in cases.items()}
            for role in ("miner", "supervisor")
        }
        draw("growth-simulated", "kilobytes received in a round", panels)
    if "growth-ray" in found:
        draw(
            "growth-ray",
            "samples per second",
            {"reference": {case: it["samples_per_second"] for case, it in found["growth-ray"].items()}},
        )


if __name__ == "__main__":
    main()
