"""`identify` on measured logs of real rigs: `python -m benchmarks.real_logs`.

It needs the folder `logs` in SB3_YOULA_REFERENCE. There, index.json gives each log's source, PID and limits, and as
`rms` the error of a plain output-error fit of two lags and a dead time.
"""

import json
import warnings

import youla_envs as ye
from benchmarks.common import print_header, print_row, reference_folder
from sb3_youla import identify

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = reference_folder() / "logs"
    print_header("Errors running free (RMS)", ["Log", "Source", "Ours", "Two lags", "Error's share"])
    for name, entry in json.loads((folder / "index.json").read_text(encoding="utf-8")).items():
        try:
            found = identify(folder / f"{name}.csv", entry["pid"] and ye.PID(*entry["pid"]), entry["limits"])
        except ValueError as error:
            print_row(name, entry["source"], f"refused: {error}", entry["rms"], "")
            continue
        print_row(name, entry["source"], f"{found.rmse[0]:.3g}", entry["rms"], f"{found.error.share:.2f}")
