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
    summary="Compare decode directories on one HTML page, with tests of significance.",
    arguments=(
        Argument("data-dir", "The data that was decoded, with its references in `text`."),
        Argument("lang-or-graph-dir", "The lang or graph directory that it was decoded with."),
        Argument(
            "decode-dir",
            "Directories with lattices, `lat.JOB.gz`. The first is the baseline.",
            repeated=True,
        ),
        Argument("report-dir", "Receives `report.html`, `report.json` and `figure_*.svg`."),
    ),
    example="kaldi-bayes report data/test data/lang exp/tri{2,3}/decode_test exp/report",
    options=(ReportOptions, WeightOptions, JobOptions),
    run=_run,
    details="""
        The page gives each word error rate (WER) with a bootstrap interval, and NIST's
        matched-pairs test between the systems. It breaks WER down by speaker, by the utterance's
        length and by its position. It also shows the best WER within each N-best list, how sure
        each system is, and the utterances that changed most. The same figures are in `report.json`.

        Each directory is scored at its own best weights, on the utterances that all of them have.
        The weights that are tried are those of `score`, and those in any directory's
        `scoring_kaldi/best_wer`. Nothing is written into the decode directories.
    """,
)
