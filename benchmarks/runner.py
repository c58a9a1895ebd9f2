"""Running a suite and writing its files."""

from contextlib import closing
from pathlib import Path

from tqdm import tqdm

from benchmarks.plan import Row, Section, installed, skipped
from benchmarks.tables import write_csv
from benchmarks.worker import Worker


def _skips(sections: list[Section]) -> list[str]:
    notes = [
        skipped(job.labels.get("solver", section.name), job.package)
        for section in sections
        for job in section.jobs
        if not installed(job.package)
    ]
    return list(dict.fromkeys(notes))


def _report(name: str, sections: list[Section], rows: dict[str, list[Row]], heading: list[str]) -> str:
    parts = [f"# Benchmark: {name}", "\n".join(f"- {line}" for line in heading)]
    for section in sections:
        if rows[section.name]:
            parts += [f"## {section.title}", section.report(section.derive(rows[section.name]))]
    return "\n\n".join(parts) + "\n"


def run_suite(name: str, sections: list[Section], out: Path, heading: list[str]) -> None:
    """Write each section's CSV after every run, and the report at the end or on Ctrl-C."""
    heading = heading + _skips(sections)
    queue = [(section, job) for section in sections for job in section.jobs if installed(job.package)]
    rows: dict[str, list[Row]] = {section.name: [] for section in sections}
    done = 0
    try:
        with closing(Worker()) as worker, tqdm(queue, desc=name, unit="run") as bar:
            for section, job in bar:
                bar.set_postfix_str(" ".join(map(str, job.labels.values())))
                rows[section.name] += worker.run(job)
                write_csv(out / f"{section.name}.csv", heading, section.derive(rows[section.name]))
                done += 1
    finally:
        if done < len(queue):
            heading.append(f"Cut short after {done} of {len(queue)} runs.")
        report = _report(name, sections, rows, heading)
        (out / f"{name}.md").write_text(report, encoding="utf-8")
        print(report)
