"""Predict death in hospital from the first 48 hours of an ICU stay, in which every measurement has gaps of its own.

python examples/icu.py --data physionet2012.tar.xz

The data are those of the PhysioNet/CinC Challenge 2012, by Silva, Moody, Scott, Celi and Mark. docs/gaps.md has the
results.
"""

import argparse
import io
import re
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import average_precision_score, roc_auc_score
from torch import Tensor, nn

from hippo_torch import LegS

HOURS, SPLITS, EPOCHS, BATCH = 48, 5, 12, 256
# The learning rate, weight decay and input dropout. Every model tries both, and keeps the better on validation data.
SETTINGS = [(4e-3, 0.1, 0.2), (1e-2, 0.5, 0.1)]


def load(path: Path) -> tuple[Tensor, Tensor]:
    """Hourly means, (stays, hours, channels), with NaN where nothing was measured; and who died."""
    lines, outcomes = [], []
    with tarfile.open(path) as archive:
        for member in archive:
            name = re.fullmatch(r"(\d+|Outcomes.*)\.txt", Path(member.name).name)
            if name and (file := archive.extractfile(member)):
                if name[1].isdigit():
                    lines += [b"%s,%s" % (name[1].encode(), line) for line in file.read().splitlines()[1:]]
                else:
                    outcomes.append(pd.read_csv(file, index_col="RecordID")["In-hospital_death"])
    if not lines or not outcomes:
        raise ValueError("it must hold stays, such as set-a/132539.txt, and their outcomes, such as Outcomes-a.txt")
    text = io.BytesIO(b"\n".join(lines).replace(b":", b","))
    rows = pd.read_csv(text, names=["stay", "hour", "minute", "channel", "value"]).dropna()
    died = pd.concat(outcomes).sort_index()
    died = died[died.index.isin(rows.stay)]
    rows = rows[rows.stay.isin(died.index) & (rows.channel != "RecordID") & (rows.value >= 0)]  # -1 means unknown
    is_unit = rows.channel == "ICUType"
    rows.loc[is_unit, "channel"] = "unit " + rows.value[is_unit].astype(str)  # a category, so a channel for each

    channel, names = pd.factorize(rows.channel, sort=True)
    shape = len(died), HOURS, len(names)
    cells = np.ravel_multi_index((died.index.get_indexer(rows.stay), rows.hour.clip(upper=HOURS - 1), channel), shape)
    means = rows.value.groupby(cells).mean()
    x = np.full(shape, np.nan, np.float32)
    x.flat[means.index.to_numpy()] = means.to_numpy()
    return torch.from_numpy(x), torch.tensor(died.to_numpy(), dtype=torch.float32)


def normalize(x: Tensor, train: Tensor) -> Tensor:
    """Each value's rank among the training stays', as a standard normal score. A typing error then does little harm."""
    scores = x.clone()
    for channel in scores.unbind(2):
        real, known = ~channel.isnan(), channel[train]
        known = known[~known.isnan()].sort().values
        values, places = channel[real].unique(return_inverse=True)
        ranks = torch.searchsorted(known, values) + torch.searchsorted(known, values, right=True)
        channel[real] = torch.special.ndtri((ranks + 1) / (2 * len(known) + 2))[places]
    return scores


def features(x: Tensor) -> dict[str, Tensor]:
    """What each model sees, as (stays, channels, features)."""
    mask, hours = ~x.isnan(), torch.arange(HOURS)
    seen, count = mask.any(1), mask.sum(1)
    last = x.gather(1, (mask * hours[:, None]).amax(1, keepdim=True))[:, 0].nan_to_num()
    plain = torch.stack([seen.float(), last], 2)
    both = torch.cat([plain, last.abs()[..., None]], 2)  # too low and too high are both bad signs

    extremes = [x.nan_to_num(torch.inf).amin(1), x.nan_to_num(-torch.inf).amax(1)]
    statistics = torch.stack([x.nanmean(1), x.abs().nanmean(1), *extremes, count.log1p()], 2)
    memories = [
        LegS(4, "zoh", return_sequences=False)(x, times=hours, mask=mask),
        LegS(1, "zoh", return_sequences=False)(x.abs(), times=hours, mask=mask),
        LegS(2, "foh", return_sequences=False)(mask.float()),  # how often it was measured, and whether more of late
    ]
    return {
        "last values": plain,
        "last values and magnitudes": both,
        "those and summary statistics": torch.cat([both, statistics.where(seen[..., None], 0)], 2),
        "those and LegS": torch.cat([both, *memories], 2),
    }


def fit(inputs: Tensor, died: Tensor, rate: float, decay: float, dropout: float) -> nn.Module:
    head = nn.Sequential(
        nn.Dropout(dropout),
        nn.Linear(inputs.shape[1], 128),
        nn.GELU(),
        nn.Dropout(0.5),
        nn.Linear(128, 1),
        nn.Flatten(0),
    )
    batches = [batch for _ in range(EPOCHS) for batch in torch.randperm(len(died)).split(BATCH)]
    optimizer = torch.optim.AdamW(head.parameters(), rate, weight_decay=decay, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, len(batches))
    for batch in batches:
        optimizer.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(head(inputs[batch]), died[batch]).backward()
        optimizer.step()
        schedule.step()
    return head.eval().requires_grad_(False)


def split(stays: int, seed: int) -> tuple[Tensor, ...]:
    """The training, validation and test stays."""
    shuffled = torch.from_numpy(np.random.default_rng(seed).permutation(stays))
    return shuffled.tensor_split([stays * 8 // 10, stays * 9 // 10])


def evaluate(x: Tensor, died: Tensor, seed: int) -> dict[str, tuple[float, float]]:
    """Each model's test AUROC and AUPRC on one split, in percent."""
    train, validation, test = split(len(died), seed)
    if any(len(died[part].unique()) < 2 for part in (train, validation, test)):
        raise ValueError(f"{len(died)} stays are too few: each part of a split needs both outcomes")
    scores = {}
    for name, seen in features(normalize(x, train)).items():
        inputs = (seen - seen[train].mean(0)).flatten(1)
        torch.manual_seed(seed)
        risks = [fit(inputs[train], died[train], *setting)(inputs) for setting in SETTINGS]
        risk = max(risks, key=lambda risk: roc_auc_score(died[validation], risk[validation]))[test]
        scores[name] = 100 * roc_auc_score(died[test], risk), 100 * average_precision_score(died[test], risk)
    return scores


def main(arguments: list[str] | None = None) -> dict[str, np.ndarray]:
    """Returns each model's scores, (splits, 2)."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="a tar archive of the stays and their outcomes")
    path = parser.parse_args(arguments).data
    try:
        x, died = load(path)
        print(f"{len(x):,} stays, {died.mean():.0%} died; {x.shape[2]} channels, {x.isnan().float().mean():.0%} gaps")
        splits = [evaluate(x, died, seed) for seed in range(SPLITS)]
    except (OSError, EOFError, ValueError, tarfile.TarError) as error:
        raise SystemExit(f"error: cannot use {path}: {error}") from None

    results = {name: np.array([scores[name] for scores in splits]) for name in splits[0]}
    print(f"{'test data, mean ± deviation':<30}{'AUROC':>12}{'AUPRC':>12}   AUROC by split")
    for name, scores in results.items():
        means = "".join(f"{f'{column.mean():.1f} ± {column.std(ddof=1):.1f}':>12}" for column in scores.T)
        print(f"{name:<30}{means}  ", *(f"{score:.1f}" for score in scores[:, 0]))
    return results


if __name__ == "__main__":
    main()
