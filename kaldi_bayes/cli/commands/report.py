"""The `report` command."""

from pathlib import Path

from kaldi_bayes.cli.command import Argument, Command
from kaldi_bayes.settings.evaluation import ReportOptions
from kaldi_bayes.settings.jobs import JobOptions
from kaldi_bayes.settings.scoring import WeightOptions


def _run(
    data: Path,
    lang: Path,
    decodes: list[Path],
    out: Path,
    options: ReportOptions,
    weights: WeightOptions,
    jobs: JobOptions,
) -> None:
    from kaldi_bayes.stages.report import PAGE, write_report

    report = write_report(data, lang, decodes, out, options, weights, jobs)
    tests = {pair["second"]: pair["mapsswe"] for pair in report["pairs"] if pair["first"] == 0}
    for index, system in enumerate(report["systems"]):
        wer = "%WER {value:.2f} [ {low:.2f}, {high:.2f} ]".format(**system["wer"])
        test = f" (p = {tests[index]['p']:.2g} against the first)" if index else ""
        print(f"{wer}{' [PARTIAL]' * bool(report['left_out'])} {system['directory']}{test}")
    print(f"Report: {out / PAGE}")


COMMAND = Command(
    summary="Compare decode directories in one self-contained HTML page and a JSON file.",
    arguments=(
        Argument("data-dir", "Has `text` and `utt2spk`."),
        Argument("lang-or-graph-dir", "Has `words.txt`."),
        Argument("decode-dir", "Has `lat.JOB.gz`. The first is the baseline.", repeated=True),
        Argument("report-dir", "Receives `report.html`, `report.json` and `figure_*.svg`."),
    ),
    example="kaldi-bayes report data/test data/lang exp/tri{2,3}/decode_test exp/report",
    options=(ReportOptions, WeightOptions, JobOptions),
    run=_run,
    details="""
        The page shows WER with bootstrap intervals; NIST's matched-pairs test; WER by speaker,
        length and position; WER against N with the oracle; posterior entropies; log ratios; and
        the utterances that changed most.

        Each directory is scored at its own best weights, found on one grid and on the utterances
        that all of them have. The grid is that of `score`, and the weights in any directory's
        `scoring_kaldi/best_wer`. Nothing is written into the decode directories.
    """,
)
