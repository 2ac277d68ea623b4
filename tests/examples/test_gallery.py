"""Short runs of the network, game, classifier and GAN examples, and of their benchmarks."""

import struct

import pytest
import torch
from matplotlib.image import imread
from support.events import read_events, read_scalars
from support.scripts import load_script


@pytest.fixture
def run(tmp_path):
    def run_example(name, *flags):
        folders = ["--out", str(tmp_path / "out"), "--logdir", str(tmp_path / "logs")]
        result = load_script(f"examples/{name}.py").main([*folders, *map(str, flags)])
        assert imread(tmp_path / "out" / f"{name}.png")[..., :3].std() > 0.05
        return result

    return run_example


def write_idx_files(folder):
    """Twenty black images, in the format of MNIST. Each has one white pixel, at its label."""
    folder.mkdir(parents=True)
    labels = torch.arange(20, dtype=torch.uint8) % 10
    images = 255 * torch.eye(784, dtype=torch.uint8)[labels.long()]
    for part in ("train", "t10k"):
        header = struct.pack(">4i", 2051, 20, 28, 28)
        (folder / f"{part}-images-idx3-ubyte").write_bytes(header + images.numpy().tobytes())
        header = struct.pack(">2i", 2049, 20)
        (folder / f"{part}-labels-idx1-ubyte").write_bytes(header + labels.numpy().tobytes())


def test_the_sparse_network_is_accurate_and_sparse(run, tmp_path):
    score = run("sparse_network", "--steps", 1000, "--l1", 3e-4, "--group", 3e-3)
    assert score.accuracy > 0.95 and score.zeros > 0.5 and score.inputs_dropped > 10
    logged = read_scalars(tmp_path / "logs")
    assert logged["sparsity/solution"][1000] == pytest.approx(score.zeros)


def test_sps_solves_the_matrix_game_and_descent_ascent_does_not(run, tmp_path):
    plays = run("matrix_game", "--steps", 1200)
    assert plays["SPS"].path[-1].tolist() == pytest.approx([2 / 7, 3 / 7, 2 / 7], abs=0.02)
    assert plays["GDA"].gaps[1200] > 0.2
    assert read_scalars(tmp_path / "logs" / "SPS")["violation/solution"][1200] < 1e-9


def test_the_fair_classifier_meets_its_limit(run, tmp_path):
    scores = run("fair_classifier", "--steps", 1000, "--limit", 0.1)
    assert scores["constrained"].gap == pytest.approx(0.1, abs=0.015)
    assert scores["constrained"].accuracy > 0.7
    assert scores["unconstrained"].gap > 0.25 and scores["unconstrained"].multiplier == 0
    assert read_scalars(tmp_path / "logs" / "constrained")["limit/gap"][1000] == pytest.approx(0.1)


def test_the_worst_group_gains(run):
    worst = run("worst_group", "--steps", 1000)
    assert worst["worst"] < 0.56 and worst["mean"] > 0.7


def test_the_ranker_is_good_and_sparse(run, tmp_path):
    score = run("auc", "--steps", 600)
    assert score.auc > 0.97 and score.pixels < 40
    assert "update_cosine/adversary" in read_scalars(tmp_path / "logs")


def test_the_ring_gan_spreads_to_the_ring_with_a_bounded_critic(run, tmp_path, capsys):
    coverage = run("wgan_ring", "--steps", 2000)
    assert coverage.on_target > 0.1  # an untrained generator has none
    assert float(capsys.readouterr().out.split("singular value is ")[1].split()[0]) <= 1.00001
    assert [image.step for image in read_events(tmp_path / "logs").Images("samples")] == [
        1000,
        2000,
    ]


def test_the_image_gan_learns_the_digits_with_a_bounded_critic(run, tmp_path):
    assert run("wgan_images", "--steps", 700) < 0.3  # an untrained generator is above 5
    logged = read_scalars(tmp_path / "logs")
    assert logged["critic/violation/iterate"][700] == 0 < logged["critic/on_a_bound/0"][700]
    assert "generator/update_cosine/0" in logged
    assert read_events(tmp_path / "logs").Images("samples")[-1].width == 8 * 9 + 1


def test_a_mode_needs_half_its_share_close_to_its_centre():
    ring = load_script("examples/wgan_ring.py")
    assert ring.coverage(ring.sample_ring(5000)) == (8, pytest.approx(0.989, abs=0.005))
    assert ring.coverage(ring.CENTERS.repeat_interleave(torch.tensor([1] + [3] * 7), 0)).modes == 7
    angles = torch.linspace(0, 2 * torch.pi, 5000)
    assert ring.coverage(2 * torch.stack([angles.cos(), angles.sin()], 1)).modes == 0


@pytest.mark.parametrize("name", ["MNIST", "FashionMNIST"])
def test_images_are_read_from_the_data_root(tmp_path, name):
    write_idx_files(tmp_path / name / "raw")
    for data in load_script("examples/images.py").load_images(tmp_path):
        images, labels = data.tensors
        assert images.shape == (20, 1, 28, 28) and images.max() == 1
        assert torch.equal(images.flatten(1).argmax(1), labels)


@pytest.mark.parametrize("fault", ["no folder", "no file", "cut short", "empty"])
def test_a_bad_data_root_is_explained(tmp_path, fault):
    file = tmp_path / "MNIST" / "raw" / "t10k-images-idx3-ubyte"
    if fault != "no folder":
        write_idx_files(file.parent)
        file.write_bytes(file.read_bytes()[: 100 if fault == "cut short" else 0])
    if fault == "no file":
        file.unlink()
    with pytest.raises(SystemExit, match="Unzip the four files"):
        load_script("examples/sparse_network.py").main(["--data-root", str(tmp_path)])


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("sparse_network", ["--steps", "0"], "at least 1"),
        ("sparse_network", ["--l1", "-1"], "zero or more"),
        ("wgan_ring", ["--out", f"{__file__}/pictures"], "is a file"),
        ("matrix_game", ["--cap", "0.2"], "cannot sum to 1"),
        ("fair_classifier", ["--limit", "2"], "between 0 and 1"),
    ],
)
def test_a_bad_flag_is_refused_before_training(capsys, name, flags, message):
    with pytest.raises(SystemExit):
        load_script(f"examples/{name}.py").main(flags)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("model", ["mlp", "conv"])
def test_the_benchmark_gives_adam_and_spsadam_the_same_penalty(model):
    network = getattr(load_script("benchmarks/networks/sparse_training.py"), model)()
    values = [group["prox"].value(group["params"][0]) for group in network.regularizers()]
    assert sum(values).item() == pytest.approx(network.penalty().item(), rel=1e-5)


def test_the_demo_compares_on_clean_and_on_flipped_labels(run):
    accuracies = run("flipped_labels", "--splits", 1)
    assert accuracies[0].min() > 0.93 and accuracies[3, 0] > 0.85


def test_a_broken_link_and_a_huge_seed_are_refused(tmp_path, capsys):
    (tmp_path / "link").symlink_to(tmp_path / "gone")
    for flag, value in (("--out", tmp_path / "link" / "pictures"), ("--seed", 2**64)):
        with pytest.raises(SystemExit):
            load_script("examples/matrix_game.py").main([flag, str(value)])
        assert f"argument {flag}" in capsys.readouterr().err


def test_fewer_images_than_a_batch_are_refused(run, tmp_path):
    write_idx_files(tmp_path / "MNIST" / "raw")
    with pytest.raises(SystemExit, match="fewer samples than one batch"):
        run("sparse_network", "--data-root", tmp_path)


def test_the_newton_examples_files(tmp_path, capsys):
    main = load_script("examples/newton_logistic.py").main
    (odd := tmp_path / "$5_to_$10").write_text("-1 1:1 2:1\n+1 2:1 3:1\n")
    (wide := tmp_path / "wide").write_text("-1 1:1\n+1 99999999:1\n")
    flags = ["--steps", "1", "--methods", "AdaN", "--out", str(tmp_path)]
    assert list(main([str(odd), *flags])) == [odd.name]
    for files, message in (([wide], "too wide"), ([wide, tmp_path / "a" / "wide"], "one name")):
        with pytest.raises(SystemExit):
            main([*map(str, files), *flags])
        assert message in capsys.readouterr().err
