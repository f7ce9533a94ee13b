"""Fit the `learned` detector on the fitting data, or cross-validate it there by patient."""

import argparse
import sys
import tempfile
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import gpuqrs
from gpuqrs.detectors.learned.context import passes
from gpuqrs.detectors.learned.model import Model
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.scoring.matching import match
from gpuqrs.scoring.metrics import counts, ratios
from training import candidate_stages, peak_stages
from training.dataset import Described, Reel
from training.examples import draw
from training.fingerprints import write_marks
from training.sources import Source, held_out, load_noise, load_sources

SHIPPED = Path(__file__).parent.parent / "gpuqrs/detectors/data/learned.npz"
_EXAMPLES = 134_000
_STEPS = {"shape": 50_000, "scrutiny": 28_000, "context": 16_000, "review": 16_000, "label": 55_000}
_SHARES = 2  # of the examples, each drawn by a process with its own seed


def _draw_share(data: Path, count: int, seed: int) -> list[Described]:
    sources, noise, rng = load_sources(data), load_noise(data), np.random.default_rng(seed)
    return [Described.of(draw(sources, noise, rng)) for _ in range(count)]


def draw_examples(args: argparse.Namespace) -> list[Described]:
    print("drawing examples", file=sys.stderr)
    count, seeds = (
        round(_EXAMPLES * args.effort / _SHARES),
        range(_SHARES * args.seed + 1, _SHARES * (args.seed + 1) + 1),
    )
    with ProcessPoolExecutor(_SHARES) as pool:
        shares = pool.map(_draw_share, [args.data] * _SHARES, [count] * _SHARES, seeds)
        return [example for share in shares for example in share]


def train(examples: list[Described], effort: float, seed: int) -> Model:
    reel, rng = Reel.of(examples), np.random.default_rng(seed)
    steps = {name: round(full * effort) for name, full in _STEPS.items()}
    print("fitting shape", file=sys.stderr)
    model = Model(peak_stages.fit_shape(reel, steps["shape"], rng))
    print("fitting scrutiny", file=sys.stderr)
    model.networks["scrutiny"] = peak_stages.fit_scrutiny(reel, model.networks, steps["scrutiny"], rng)
    candidates = candidate_stages.candidates_of(reel, model, rng)
    for name, settled in passes.PASSES:
        if name not in model.networks:
            print(f"fitting {name}", file=sys.stderr)
            model.networks[name] = candidate_stages.fit_context(reel, candidates, steps[name], rng)
        candidates = candidate_stages.reconsidered(candidates, model.networks[name], settled)
    print("fitting labels", file=sys.stderr)
    model.networks["label"] = candidate_stages.fit_labels(reel, candidates, steps["label"], rng)
    return model


def score(source: Source, weights: Path) -> dict[str, float]:
    """On the first lead as it is stored, with its missing samples."""
    signal, fs = gpuqrs.read_signal(source.path)
    with warnings.catch_warnings(action="ignore", category=gpuqrs.SignalWarning):
        beats = gpuqrs.annotate(signal, fs, weights=str(weights))
    found = Annotations.checked(beats["sample"], fs, "beats", beats["label"])
    return counts(match(source.annotations, found, signal.size))


def cross_validate(sources: list[Source], examples: list[Described], args: argparse.Namespace) -> None:
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    with tempfile.TemporaryDirectory() as folder:
        for fold in range(args.folds):
            patients, path = held_out(sources, fold, args.folds), (args.out or Path(folder)) / f"fold{fold}.npz"
            train([own for own in examples if not own.example.patients & patients], args.effort, args.seed).save(path)
            for source in (source for source in sources if source.patient in patients):
                found = score(source, path)
                for group in (source.database, *["bedside, paced"] * source.is_paced):
                    totals[group].update(found)
    for database, total in totals.items():
        figures = ", ".join(f"{name} {value:.2f}" for name, value in ratios(total).items() if value is not None)
        print(f"{database}, held out: FP {total['fp']}, FN {total['fn']}, {figures}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with mitdb/, svdb/, noise/ and, if you have it, fit/")
    parser.add_argument("--out", type=Path, help="the weights file (default: the shipped one), or a folder for folds")
    parser.add_argument("--folds", type=int, default=0, help="cross-validate instead, in this many folds")
    parser.add_argument("--effort", type=float, default=1.0, help="share of the full examples and steps")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    sources, examples = load_sources(args.data), draw_examples(args)
    if args.folds:
        cross_validate(sources, examples, args)
    else:
        train(examples, args.effort, args.seed).save(args.out or SHIPPED)
        if not args.out:
            write_marks(sources, load_noise(args.data))


if __name__ == "__main__":
    main()
