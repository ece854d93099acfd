"""The published names are a promise: these tests spell them out."""

from bmsd import __version__
from bmsd.outputs.feed import Feed
from bmsd.outputs.prometheus import exposition
from bmsd.outputs.view import BrokerHealth
from tests.published import feed_of
from tests.support import DATA, check_with_promtool


def test_metrics_equal_the_golden_file():
    feed = feed_of()
    feed.broker = BrokerHealth(connected=True)
    text = exposition([feed.view(), Feed("unheard").view()]).decode()
    ours, _, of_the_process = text.partition("# HELP process_")
    assert "process_resident_memory_bytes" in of_the_process
    assert ours.replace(__version__, "VERSION") == (DATA / "metrics.txt").read_text()
    check_with_promtool(text)
