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
from gpuqrs.scoring.metrics import compute_ratios, counts_from_match
from training import candidate_stages, peak_stages
from training.dataset import Dataset, PreparedExample
from training.examples import draw_example
from training.fingerprints import write_fingerprints
from training.sources import Source, held_out_patients, load_noise, load_sources

SHIPPED = Path(__file__).parent.parent / "gpuqrs/detectors/data/learned.npz"
_EXAMPLE_COUNT = 134_000
# Gradient steps for each network, by its key in the weights file, where the rescoring network is "scrutiny".
_STEPS = {"shape": 50_000, "scrutiny": 28_000, "context": 16_000, "review": 16_000, "label": 55_000}
_PROCESSES = 2  # processes that draw the examples, each with its own seed


def _draw_in_worker(data: Path, count: int, seed: int) -> list[PreparedExample]:
    """Load the recordings, and draw and prepare `count` examples. It runs in a worker process."""
    sources, noise, rng = load_sources(data), load_noise(data), np.random.default_rng(seed)
    return [PreparedExample.from_example(draw_example(sources, noise, rng)) for _ in range(count)]


def draw_examples(args: argparse.Namespace) -> list[PreparedExample]:
    """Draw and prepare all the training examples, in several processes."""
    print("drawing examples", file=sys.stderr)
    count = round(_EXAMPLE_COUNT * args.effort / _PROCESSES)
    seeds = range(_PROCESSES * args.seed + 1, _PROCESSES * (args.seed + 1) + 1)
    with ProcessPoolExecutor(_PROCESSES) as pool:
        shares = pool.map(_draw_in_worker, [args.data] * _PROCESSES, [count] * _PROCESSES, seeds)
        return [example for share in shares for example in share]


def train(examples: list[PreparedExample], effort: float, seed: int) -> Model:
    """Fit each network of the model in turn, with `effort` times the full number of gradient steps."""
    dataset, rng = Dataset.from_examples(examples), np.random.default_rng(seed)
    steps = {name: round(full_steps * effort) for name, full_steps in _STEPS.items()}
    print("fitting shape", file=sys.stderr)
    model = Model(peak_stages.fit_shape(dataset, steps["shape"], rng))
    print("fitting rescoring", file=sys.stderr)
    model.networks["scrutiny"] = peak_stages.fit_rescoring(dataset, model.networks, steps["scrutiny"], rng)
    candidates = candidate_stages.find_candidates(dataset, model, rng)
    for name, certain_logit in passes.PASSES:
        if name not in model.networks:
            print(f"fitting {name}", file=sys.stderr)
            model.networks[name] = candidate_stages.fit_context(dataset, candidates, steps[name], rng)
        candidates = candidate_stages.run_context_pass(candidates, model.networks[name], certain_logit)
    print("fitting labels", file=sys.stderr)
    model.networks["label"] = candidate_stages.fit_labels(dataset, candidates, steps["label"], rng)
    return model


def score(source: Source, weights: Path) -> dict[str, float]:
    """Run the detector with these weights on a record, and return its counts such as TP, FP and FN.

    It runs on the first lead as it is stored, with its missing samples.
    """
    signal, fs = gpuqrs.read_signal(source.path)
    with warnings.catch_warnings(action="ignore", category=gpuqrs.SignalWarning):
        beats = gpuqrs.annotate(signal, fs, weights=str(weights))
    detections = Annotations.from_user_input(beats["sample"], fs, "beats", beats["label"])
    return counts_from_match(match(source.annotations, detections, signal.size))


def cross_validate(sources: list[Source], examples: list[PreparedExample], args: argparse.Namespace) -> None:
    """Fit a model without each fold's patients, score it on them, and print the totals for each database."""
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    with tempfile.TemporaryDirectory() as folder:
        for fold in range(args.folds):
            patients = held_out_patients(sources, fold, args.folds)
            path = (args.out or Path(folder)) / f"fold{fold}.npz"
            training_examples = [prepared for prepared in examples if not prepared.example.patients & patients]
            train(training_examples, args.effort, args.seed).save(path)
            for source in (source for source in sources if source.patient in patients):
                record_counts = score(source, path)
                totals[source.database].update(record_counts)
                if source.is_paced:
                    totals["bedside, paced"].update(record_counts)
    for database, total in totals.items():
        figures = ", ".join(f"{name} {value:.2f}" for name, value in compute_ratios(total).items() if value is not None)
        print(f"{database}, held out: FP {total['fp']}, FN {total['fn']}, {figures}")


def main() -> None:
    """Parse the command line, then cross-validate or fit and save the weights.

    Replacing the shipped weights also rewrites the fingerprints of the fitting data.
    """
    parser = argparse.ArgumentParser(prog="python -m training", description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with mitdb/, svdb/, noise/ and, if you have it, fit/")
    parser.add_argument("--out", type=Path, help="the weights file (default: the shipped one), or a folder for folds")
    parser.add_argument("--folds", type=int, default=0, help="cross-validate instead, in this many folds")
    parser.add_argument("--effort", type=float, default=1.0, help="the fraction of the examples and steps to use")
    parser.add_argument("--seed", type=int, default=0, help="the seed for the examples and the fit")
    args = parser.parse_args()
    sources, examples = load_sources(args.data), draw_examples(args)
    if args.folds:
        cross_validate(sources, examples, args)
    else:
        train(examples, args.effort, args.seed).save(args.out or SHIPPED)
        if not args.out:
            write_fingerprints(sources, load_noise(args.data))


if __name__ == "__main__":
    main()
