"""A notice keeps its code and its level in a datastore, and on its way back from a worker."""

import json
import logging
from logging.handlers import BufferingHandler

import h5py

from oq_nonergodic import listeners, notices
from oq_nonergodic.engine.jobs import run_notices
from oq_nonergodic.engine.messages import workers
from oq_nonergodic.engine.messages.relay import relayed
from oq_nonergodic.notices import Notice

REMARK = Notice("fast-path", "Any words at all.", notices.REMARK, "table.hdf5")


def test_a_datastore_adds_notices_to_the_sentences_of_an_earlier_release(tmp_path):
    with h5py.File(tmp_path / "calc.hdf5", "w") as file:
        file.attrs["nonergodic_warnings"] = json.dumps(["When the job was converted: Far away."])
        run_notices.record(file, [REMARK, REMARK])
        earlier, added = run_notices.recorded(file)
    assert (earlier.code, earlier.text) == ("from-conversion", "Far away.")
    assert (added.code, added.level, added.concerns) == ("fast-path", logging.INFO, "table.hdf5")


def test_a_workers_remark_does_not_become_a_warning(caplog):
    notices.give_in_engine(REMARK)
    line = workers._RecordLine().format(caplog.records[-1]).strip()
    heard = BufferingHandler(10)
    with listeners.only(heard), relayed():
        workers._log_again(line)
        (copy,) = heard.buffer
    assert (copy.levelno, copy.notice.code) == (logging.INFO, "fast-path")
    assert copy.getMessage() == "table.hdf5: Any words at all."
