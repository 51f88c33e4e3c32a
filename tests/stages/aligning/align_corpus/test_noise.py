"""`align-corpus` on the toy's recordings with synthetic noise added."""

import numpy as np
import soundfile

from tests.stages.aligning.align_corpus.running import distance, rows, run, tiers


def test_the_report_gives_each_speakers_noise_and_the_times_stay_nearer(corpus, cli):
    run(cli, "--exact-transcripts", out="quiet")
    for path in sorted(corpus.glob("first/*.flac")):
        samples, rate = soundfile.read(path)
        noise = np.random.default_rng(0).normal(0, 1.4 * samples.std(), len(samples))
        soundfile.write(path, (samples + noise) / 2, rate)
    run(cli, "--exact-transcripts", "--environment=false", out="off")
    run(cli, "--exact-transcripts")
    ratios = {
        row["file"].split("/")[0]: (int(row["snr"]), row["decay"]) for row in rows("report.tsv")
    }
    assert ratios["first"][0] < ratios["second"][0] - 4 and ratios["first"][1] == ""

    def error(out):
        names = "first/code", "first/number"
        return sum(
            distance(*(tiers(n, corpus.parent / o)["words"] for o in (out, "quiet"))) for n in names
        )

    assert error("out") < error("off")
