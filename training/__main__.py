"""Fit the `learned` detector on the fitting data, or cross-validate it there by record."""

import argparse
import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpuqrs.backends import get_backend
from gpuqrs.detectors.learned import Learned, context
from gpuqrs.detectors.learned.model import Model
from gpuqrs.engine import scanning
from gpuqrs.engine.signals import OnHost
from gpuqrs.scoring.annotations import Annotations
from gpuqrs.scoring.matching import match
from gpuqrs.scoring.metrics import counts, ratios
from training import stages
from training.examples import Example, Source, draw, load_noise, load_sources
from training.marks import write_marks

SHIPPED = Path(__file__).parent.parent / "gpuqrs/detectors/data/learned.npz"
_EXAMPLES, _STEPS = 16_000, 200_000


def train(sources: list[Source], noise: list[np.ndarray], effort: float, seed: int) -> Model:
    rng, steps = np.random.default_rng(seed), round(_STEPS * effort)

    def examples() -> Iterator[Example]:
        return (draw(sources, noise, rng) for _ in range(round(_EXAMPLES * effort)))

    print("fitting shape", file=sys.stderr)
    model = Model(stages.fit_shape(examples(), steps, rng))
    scanned = []
    for example in examples():  # fresh ones, on which the shape network is no surer than it should be
        scanned.append((example, stages.candidates_of(example, model)))
        example.signal = np.empty(0)
    for name in context.PASSES:
        print(f"fitting {name}", file=sys.stderr)
        model.networks[name] = stages.fit_context(scanned, model, name, steps // 4, rng)
    print("fitting labels", file=sys.stderr)
    model.networks["label"] = stages.fit_labels(scanned, model, steps // 5, rng)
    return model


def score(source: Source, detector: Learned) -> dict[str, float]:
    beats = scanning.detect(OnHost([source.leads[0]], source.fs), scanning.Chain(detector), get_backend("cpu"), True)
    found = Annotations.of_beats(beats.sample, source.fs, beats.columns["label"])
    return counts(match(source.annotations, found, source.leads.shape[1]))


def cross_validate(sources: list[Source], noise: list[np.ndarray], args: argparse.Namespace) -> None:
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    with tempfile.TemporaryDirectory() as folder:
        for fold in range(args.folds):
            fitted = [source for k, source in enumerate(sources) if k % args.folds != fold]
            path = (args.out or Path(folder)) / f"fold{fold}.npz"
            train(fitted, noise, args.effort, args.seed).save(path)
            for source in sources[fold :: args.folds]:
                totals[source.name.split("/")[0]].update(score(source, Learned(weights=str(path))))
    for database, total in totals.items():
        figures = ", ".join(f"{name} {value:.2f}" for name, value in ratios(total).items() if value is not None)
        print(f"{database}, held out: FP {total['fp']}, FN {total['fn']}, {figures}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with mitdb/, svdb/ and noise/")
    parser.add_argument("--out", type=Path, help="the weights file (default: the shipped one), or a folder for folds")
    parser.add_argument("--folds", type=int, default=0, help="cross-validate instead, in this many folds")
    parser.add_argument("--effort", type=float, default=1.0, help="share of the full examples and steps")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    sources, noise = load_sources(args.data), load_noise(args.data)
    if args.folds:
        cross_validate(sources, noise, args)
    else:
        train(sources, noise, args.effort, args.seed).save(args.out or SHIPPED)
        if not args.out:
            write_marks(sources, noise)


if __name__ == "__main__":
    main()
