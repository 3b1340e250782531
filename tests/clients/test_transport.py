import httpx
import pytest

from clients.transport import HttpTransport
from stm_server.protocol import calls
from stm_server.protocol.errors import InvalidError, UnavailableError


@pytest.mark.parametrize("status", [200, 408, 429, 502])
async def test_a_proxy_s_page_is_an_outage_that_may_pass(status):
    transport = HttpTransport("http://127.0.0.1:1")
    transport._client = httpx.AsyncClient(transport=httpx.MockTransport(lambda _: httpx.Response(status, html="<p>No")))
    with pytest.raises(UnavailableError, match=str(status)):
        await transport.send(calls.GetWorld())


def test_a_token_with_a_line_break_is_refused_at_once_and_not_shown():
    with pytest.raises(InvalidError, match="line break") as refusal:
        HttpTransport("http://127.0.0.1:1", token="made-up-0123456789\r")
    assert "made-up" not in str(refusal.value)
