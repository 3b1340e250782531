import httpx
import pytest

from clients.transport import HttpTransport, insist
from stm_server.protocol import calls
from stm_server.protocol.errors import InvalidError, UnavailableError


def answering(*responses):
    transport, left = HttpTransport("http://127.0.0.1:1"), list(responses)
    transport._client = httpx.AsyncClient(transport=httpx.MockTransport(lambda _: left.pop(0)))
    return transport


@pytest.mark.parametrize("status", [200, 302, 403, 404, 408, 429, 502])
@pytest.mark.parametrize("kind", ["text/html", "application/json"])
async def test_a_proxy_s_page_is_an_outage_that_may_pass(status, kind):
    transport = answering(httpx.Response(status, content="<p>No", headers={"content-type": kind}))
    with pytest.raises(UnavailableError, match=str(status)):
        await transport.send(calls.GetWorld())


@pytest.mark.parametrize(
    ("asked", "seconds"), [("40", 40), ("Mon, 04 Jan 2027 07:02:00 GMT", 120), ("99999999", 3600), ("soon", 0)]
)
async def test_retry_after_is_honoured(monkeypatch, asked, seconds):
    headers, pauses = {"retry-after": asked, "date": "Mon, 04 Jan 2027 07:00:00 GMT"}, []
    transport = answering(httpx.Response(429, headers=headers), httpx.Response(200, json={"digest": 7}))

    async def sleep(pause):
        pauses.append(pause)

    monkeypatch.setattr("clients.transport.asyncio.sleep", sleep)
    assert (await insist(transport, calls.GetDigest())).digest == 7
    assert seconds * 0.8 <= sum(pauses) <= seconds + 1


def test_a_token_with_a_line_break_is_refused_at_once_and_not_shown():
    with pytest.raises(InvalidError, match="line break") as refusal:
        HttpTransport("http://127.0.0.1:1", token="made-up-0123456789\r")
    assert "made-up" not in str(refusal.value)
