"""`jdenoise train`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jdenoise.cli import INTERRUPTED
from jdenoise.cli.console import progress_bar, show


def train(
    config: Path,
    /,
    *,
    out: Annotated[Path, Parameter(alias="-o")],
    data: Path | None = None,
    overrides: Annotated[list[str] | None, Parameter(name="--set", negative=())] = None,
    overwrite: Annotated[bool, Parameter(negative=())] = False,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> int:
    """Train a model from a TOML config. Run the same command again to resume.

    Args:
        config: The config file.
        out: The run folder.
        data: The image folder, in place of the config's data.folder.
        overrides: Change one setting, as in --set training.steps=100. May be repeated.
        overwrite: Start again, and replace the run that is in the folder.
        coordinator: HOST:PORT of process 0 in a multi-host run, or "auto" on a managed cluster.
        processes: How many processes a multi-host run has.
        process_id: Which of them this is, from 0.
    """
    from jdenoise.training.config import read_config

    settings = read_config(config, overrides or (), data=data)
    if coordinator is not None:
        from jdenoise.training.sharding import join_hosts

        join_hosts(coordinator, processes, process_id)

    from jdenoise.training import run

    total = settings.training.steps
    with progress_bar("training") as update:
        outcome = run.train(
            settings,
            out,
            overwrite=overwrite,
            on_step=lambda record: update(record["step"], total, f"loss {record['loss']:.4f}"),
        )
    if outcome.step < total:
        show(f"saved at step {outcome.step} of {total}: run the same command to resume")
        return INTERRUPTED
    findings = [f"wrote {out / run.MODEL}"]
    if outcome.best_loss < float("inf"):
        findings.append(f"validation loss {outcome.best_loss:.4f}")
    if outcome.best_step:
        findings.append(f"from step {outcome.best_step}")
    if outcome.gain_db is not None:
        findings.append(f"a gain of {outcome.gain_db:.2f} dB over the start")
    show(", ".join(findings))
    for name, values in outcome.learned.items():
        show(f"{name} = {', '.join(f'{value:.4g}' for value in values.flat)}")
    return 0
