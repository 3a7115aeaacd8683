"""The first script of the Python API's page, in a notebook and against the closed form."""

import json

import numpy as np

from tests.docs.pages import blocks
from tests.launch import ROOT

[SCRIPT] = [block.text for block in blocks(ROOT / "docs/python-api.md") if block.argument == "terzaghi.py"]

EXECUTE = """
import json, sys
import nbclient, nbformat
notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(text) for text in sys.argv[1:]])
nbclient.execute(notebook, kernel_name="python3", startup_timeout=120)
print(json.dumps([cell.outputs for cell in notebook.cells]))
"""


def test_terzaghi_is_short_and_right_in_a_notebook(run_python, tmp_path):
    assert len(SCRIPT.splitlines()) < 25
    picture = "import parporo.plotting.fields as f; f.PIXELS = 400; solution.plot('pressure')"
    folders = dict.fromkeys(("IPYTHONDIR", "JUPYTER_DATA_DIR"), tmp_path)
    ended = run_python("-c", EXECUTE, SCRIPT, picture, ranks=None, env=folders, timeout=170)
    printed, [shown] = json.loads(ended.stdout)
    assert "image/png" in shown["data"]

    words = "".join(output["text"] for output in printed).splitlines()[-1].split()
    modulus, mobility = 1e7 * 0.8 / (1.2 * 0.6), 9.869233e-16 / 1e-3
    waves = (np.arange(10) + 0.5) * np.pi
    decay = np.exp(-(waves**2) * modulus * mobility * 100 * 86400 / 10**2)
    pressure = 100 * (2 * np.sin(waves) / waves) @ decay
    settlement = 1e3 * 1e5 * 10 / modulus * (1 - (2 / waves**2) @ decay)
    np.testing.assert_allclose([float(words[2]), float(words[4])], [pressure, settlement], atol=0.06)
