import io
import tarfile

import icu
import numpy as np
import pytest
import torch

from hippo_torch import reference


def archive(path, stays, died):
    files = {f"data/set-a/{number}.txt": "Time,Parameter,Value\n" + text for number, text in stays.items()}
    files["data/Outcomes-a.txt"] = "RecordID,In-hospital_death\n" + "".join(f"{n},{d}\n" for n, d in died.items())
    with tarfile.open(path, "w:gz") as tar:
        for name, text in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(text)
            tar.addfile(member, io.BytesIO(text.encode()))
    return path


def test_stays_become_hourly_means_with_gaps(tmp_path):
    stays = {
        12: "00:00,RecordID,12\n00:00,ICUType,2\n03:10,HR,80\n03:50,HR,90\n48:00,Na,140\n",
        11: "00:00,HR,-1\n05:00,,3\n07:30,HR,60\n",
        13: "01:00,HR,70\n",  # it has no outcome
    }
    x, died = icu.load(archive(tmp_path / "icu.tar.gz", stays, {12: 1, 11: 0, 10: 1}))
    wanted = torch.full((2, 48, 3), torch.nan)
    wanted[0, 7, 0], wanted[1, 3, 0], wanted[1, 47, 1], wanted[1, 0, 2] = 60, 85, 140, 2
    torch.testing.assert_close(x, wanted, equal_nan=True)
    assert died.tolist() == [0, 1]


def test_nothing_is_learned_from_the_held_out_stays():
    train, validation, test = icu.split(50, 0)
    assert (len(train), len(validation)) == (40, 5)
    assert sorted(torch.cat([train, validation, test]).tolist()) == list(range(50))
    x = torch.randn(50, 48, 2)
    changed = x.index_fill(0, torch.cat([validation, test]), 100)
    assert torch.equal(icu.normalize(x, train)[train], icu.normalize(changed, train)[train])


def test_each_channel_is_remembered_from_its_own_samples():
    x = torch.full((1, 48, 3), torch.nan)
    x[0, [2, 5, 30], 0], x[0, [0, 47], 1] = torch.tensor([1.0, -2, 3]), 0.5
    seen = icu.features(x)["those and LegS"][0]
    assert seen[0, :3].tolist() == [1, 3, 3]
    np.testing.assert_allclose(seen[0, 3:7], reference.recurrence([1, -2, 3], 4, "zoh", [2, 5, 30])[-1], atol=1e-6)
    assert not seen[2].any()


@pytest.mark.slow
def test_the_memory_finds_what_the_last_value_hides(tmp_path):
    random, died = np.random.default_rng(0), {number: number % 2 for number in range(400)}
    stays = {}
    for number, outcome in died.items():
        early, late = random.integers(1, 10), random.integers(20, 30)
        rates = 80 + (20 if outcome else -20) * np.array([1, -1, 0]) + random.normal(size=3)
        stays[number] = "".join(f"{hour}:00,HR,{rate}\n" for hour, rate in zip((early, late, 47), rates, strict=True))
    results = icu.main(["--data", str(archive(tmp_path / "icu.tar.gz", stays, died))])
    assert results["those and LegS"][:, 0].min() > 95
    assert results["last values"][:, 0].mean() < 65


def test_other_files_end_in_a_message(tmp_path):
    (tmp_path / "text").write_text("no archive")
    few = archive(tmp_path / "few", {1: "00:00,HR,80\n"}, {1: 0})
    cases = {"absent": "No such file", "text": "cannot use", archive(tmp_path / "empty", {}, {}): "must hold stays"}
    for path, message in (cases | {few: "too few"}).items():
        with pytest.raises(SystemExit, match=message):
            icu.main(["--data", str(tmp_path / path)])
