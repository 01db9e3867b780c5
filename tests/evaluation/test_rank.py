"""The benchmark that ranks the methods."""

from benchmarks import rank


def test_each_measure_counts_in_its_own_direction():
    rows = rank.ranked({
        "a": {"angle_deg": 20, "fa_correlation": 0.5, "aoe": 0.9, "tract_distance_mm": 0},
        "b": {"angle_deg": 10, "fa_correlation": 0.7, "aoe": 0.9},
    })  # fmt: skip
    assert [(row["method"], round(row["mean_rank"], 2)) for row in rows] == [("b", 1.17), ("a", 1.83)]


def test_a_deformable_method_outranks_an_affine_on_warped_phantoms(capsys):
    rank.main(["--methods", "multichannel-affine", "diffeomorphic", "--count", "2", "--voxel-size", "6"])
    header, _, *lines = (line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines())
    best, worst = (dict(zip(header, line, strict=True)) for line in lines)
    assert set(rank.RANKED) < set(header)
    assert best["method"] == "diffeomorphic"
    assert float(best["deformation_error_wm_mm"]) < 0.7 * float(worst["deformation_error_wm_mm"])
