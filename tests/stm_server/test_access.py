import pytest

from adhocsim.web.tokens import read_tokens
from sim_core.errors import InputError
from stm_server.http.access import Access, Token
from stm_server.hub import Hub
from tests.stm_server.http_client import WORLD, client_of

HOLDERS = {"screen": "viewer", "loop": "sensor", "van": "simulator", "bus": "simulator", "root": "admin"}
TOKENS = {name: Token(role=role, token=f"{name}-0123456789abcdef") for name, role in HOLDERS.items()}
CHANGES = {
    "screen": set(),
    "loop": {"post /measurements", "delete /measurements/{id}", "post /incidents", "post /feed"},
    "van": {
        *("post /processes", "delete /processes", "post /releases", "get /notices", "post /reads"),
        *(
            "post /writes",
            "delete /writes/{id}",
            "post /series/reads",
            "post /series/writes",
            "post /outlooks",
            "get /tasks",
            "post /tasks",
        ),
    },
}
OPERATORS = {"post /branches", "delete /branches", "post /controls", "post /what-ifs", "delete /what-ifs/{id}"}
OPERATORS |= {"post /what-ifs/{id}/apply"}
ADMIN_ONLY = {"put ", "delete ", "put /clock", "post /webhooks", "get /webhooks", "delete /webhooks/{id}"}


def bearer(name):
    return {"Authorization": f"Bearer {TOKENS[name].token}"}


@pytest.fixture
def guarded():
    return client_of(Hub(), access=Access(TOKENS, roles={"POST /incidents": "sensor"}))


async def test_every_route_admits_its_roles_and_no_others(guarded):
    restricted, checked = ADMIN_ONLY.union(*CHANGES.values()), set()
    restricted |= OPERATORS
    for path, operations in guarded.app.openapi()["paths"].items():
        for method in operations if path.startswith(("/v1", "/metrics")) else ():
            route, url = f"{method} {path.removeprefix('/v1/worlds/{world}')}", path.format(world="absent", id=1)
            for headers in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": TOKENS["root"].token}):
                reply = await guarded.request(method, url, headers=headers)
                assert (reply.status_code, reply.headers["WWW-Authenticate"]) == (401, "Bearer"), route
            for name, allowed in CHANGES.items():
                denied = (await guarded.request(method, url, headers=bearer(name))).status_code == 403
                assert denied == (route in restricted - allowed), (route, name)
            checked.add(route)
    assert checked > restricted
    assert (await guarded.put(WORLD, headers=bearer("root"))).status_code == 200
    assert (await guarded.get("/healthz")).status_code == (await guarded.get("/")).status_code == 200


async def test_a_route_added_later_is_guarded(guarded):
    guarded.app.add_api_route("/v1/worlds/{world}/new", lambda: 1, methods=["GET", "POST"])
    assert (await guarded.get(f"{WORLD}/new")).status_code == 401
    assert (await guarded.get(f"{WORLD}/new", headers=bearer("screen"))).status_code == 200
    assert (await guarded.post(f"{WORLD}/new", headers=bearer("van"))).status_code == 403
    assert (await guarded.post(f"{WORLD}/new", headers=bearer("root"))).status_code == 200


async def test_a_process_cannot_act_as_another(guarded):
    who = {"process": "p", "epoch": 0}
    span = who | {"start": 0, "step": 60, "steps": 1}
    attempts = [
        ("POST", "/processes", {"json": {"name": "p"}}),
        ("POST", "/writes", {"json": who | {"variable": "v", "value": 1, "start": 0, "end": 60}}),
        ("DELETE", "/writes/1", {}),
        ("POST", "/reads", {"json": who | {"variable": "w", "time": 0}}),
        ("POST", "/series/reads", {"json": span | {"serial": 1, "inputs": {}}}),
        ("POST", "/series/writes", {"json": span | {"serial": 2, "values": {}}}),
        ("GET", "/notices", {"params": who}),
        ("POST", "/releases", {"json": {"process": "p"}}),
        ("DELETE", "/processes", {"params": {"process": "p"}}),
    ]

    async def attempt(name, method, path, arguments):
        return (await guarded.request(method, WORLD + path, headers=bearer(name), **arguments)).status_code

    assert await attempt("van", *attempts[0]) == 200
    for request in attempts:
        assert (await attempt("bus", *request), await attempt("van", *request)) == (403, 200), request
    assert await attempt("bus", *attempts[0]) == 200, "a name is free once its process has left"
    assert await attempt("root", *attempts[-1]) == 200


async def test_one_caller_s_key_does_not_fetch_another_s_reply(guarded):
    for name in ("van", "bus"):
        headers = bearer(name) | {"Idempotency-Key": "1"}
        assert (await guarded.post(f"{WORLD}/processes", json={"name": name}, headers=headers)).json()["name"] == name


@pytest.mark.parametrize(
    ("host", "origin", "admitted"),
    [
        ("127.0.0.1:8000", None, True),
        ("[::1]:8000", "http://[::1]:8000", True),
        ("LOCALHOST:8000", "http://localhost:8000", True),
        ("server:8000", None, True),
        ("server", "https://server", True),
        ("127.0.0.1:8000", "http://foreign.example", False),
        ("127.0.0.1:8000", "http://127.0.0.1:3000", False),
        ("127.0.0.1:8000", "null", False),
        ("rebound.example:8000", "http://rebound.example:8000", False),
        ("127.0.0.1.rebound.example", None, False),
        ("localhost.rebound.example", None, False),
    ],
)
async def test_foreign_pages_and_hosts_are_refused(host, origin, admitted):
    hub = Hub()
    client, headers = (
        client_of(hub, access=Access(hosts=["Server"])),
        {"Host": host} | ({"Origin": origin} if origin else {}),
    )
    posted = await client.post(f"{WORLD}/measurements", content='{"variable": "v", "value": 1}', headers=headers)
    assert posted.status_code == (await client.get(WORLD, headers=headers)).status_code == (200 if admitted else 403)
    assert len(hub.world("default").measurements) == admitted


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no token"),
        ("van simulator s3cret", "is not TOML"),
        ('[van]\nrole = "driver"\ntoken = "s3cret-0123456789"', "van.role"),
        ('[van]\nrole = "admin"\ntoken = "s3cret"', "at least 16"),
        (
            'a = {role = "admin", token = "s3cret-0123456789"}\nb = {role = "viewer", token = "s3cret-0123456789"}',
            "same",
        ),
    ],
)
def test_a_bad_token_file_is_explained_without_its_secrets(tmp_path, text, message):
    (tmp_path / "tokens.toml").write_text(text)
    with pytest.raises(InputError, match=message) as refusal:
        read_tokens(tmp_path / "tokens.toml")
    assert "s3cret" not in str(refusal.value)
