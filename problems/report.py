"""Where the scripts put their tables and figures."""

from pathlib import Path

RESULTS = Path(__file__).parent.parent / "results"


def markdown(header, rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])


def save_text(name, text):
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / name).write_text(text + "\n", encoding="utf-8")
    print(f"{text}\n\nWrote results/{name}")


def save_figure(name, drawn):
    RESULTS.mkdir(exist_ok=True)
    drawn.figure.savefig(RESULTS / name, dpi=90, metadata={"Software": None})
    print(f"Wrote results/{name}")
