"""What a token may touch within its role."""

import pytest

from adhocsim.web.tokens import read_tokens
from adhocsim.web.traffic import ROLES
from sim_core.errors import InputError
from sim_core.generators.motorway import motorway
from stm_server.http.access import Access, Token
from stm_server.hub import Hub
from stm_server.journal import Journal
from stm_server.memory.world import KEPT
from stm_server.posters import Posters
from tests.stm_server.http_client import WORLD, client_of

HOLDERS = {
    "root": {"role": "admin"},
    "desk": {"role": "operator"},
    "loop": {"role": "sensor"},
    "ramp": {"role": "sensor", "variables": ["flow:eb1", "speed:*"]},
    "van": {"role": "simulator", "processes": ["van-*"], "variables": ["speed:eb1"]},
    "north": {"role": "admin", "worlds": ["north", "trial-*"]},
}
TOKENS = {name: Token(token=f"{name}-0123456789abcdef", **fields) for name, fields in HOLDERS.items()}
CLOSURE = {"link": "eb8", "lanes_closed": 2, "start": 0, "end": 600}


def asker(hub):
    client = client_of(hub, access=Access(TOKENS, roles=ROLES))

    async def ask(holder, method, path, body=None, **more):
        headers = {"Authorization": f"Bearer {TOKENS[holder].token}"}
        url = path if path.startswith(("/v1", "/metrics")) else WORLD + path
        return await client.request(method, url, json=body, headers=headers, **more)

    ask.app = client.app
    return ask


async def with_roads(hub):
    ask = asker(hub)
    await ask("root", "PUT", "", {"document": {"network": motorway().model_dump(mode="json")}})
    return ask


async def test_a_token_sees_and_changes_its_own_worlds_only():
    ask = asker(Hub())
    for world, status in (("north", 200), ("trial-2", 200), ("northern", 403), ("default", 403)):
        for method, path in (("PUT", ""), ("GET", ""), ("GET", "/forecast")):
            assert (await ask("north", method, f"/v1/worlds/{world}{path}")).status_code == status
    assert (await ask("north", "GET", "/v1/worlds")).json()["items"] == ["north", "trial-2"]
    assert (await ask("loop", "GET", "/v1/worlds")).json()["items"] == ["default", "north", "trial-2"]
    assert [(await ask(name, "GET", "/metrics")).status_code for name in ("north", "loop")] == [403, 200]


async def test_a_token_posts_its_own_variables_only_by_any_route():
    ask = await with_roads(hub := Hub())
    own = [{"variable": name, "value": 1} for name in ("flow:eb1", "speed:eb7")]
    refusal = await ask("ramp", "POST", "/measurements", [*own, {"variable": "flow:eb10", "value": 1}])
    assert refusal.json()["detail"] == "the token of 'ramp' does not reach the variable 'flow:eb10'"
    assert (await ask("ramp", "POST", "/incidents", CLOSURE)).status_code == 403
    assert (
        await ask("ramp", "POST", "/measurements", content="time,detector,count\n0,eb2,3\n20,eb2,3")
    ).status_code == 403
    assert not hub.world("default").measurements
    assert (await ask("ramp", "POST", "/measurements", own)).status_code == 200


async def test_a_simulator_keeps_to_its_names_and_variables():
    ask = asker(Hub())
    assert [(await ask("van", "POST", "/processes", {"name": n})).status_code for n in ("bus", "van-1")] == [403, 200]
    who = {"process": "van-1", "epoch": 0, "start": 0}
    for variable, status in (("speed:eb2", 403), ("speed:eb1", 200)):
        single = await ask("van", "POST", "/writes", who | {"variable": variable, "value": 1, "end": 60})
        assert single.status_code == status
        for serial, path in enumerate(("/series/writes", "/outlooks"), 1):
            series = who | {"serial": serial, "step": 60, "steps": 1, "values": {variable: [1]}}
            assert (await ask("van", "POST", path, series)).status_code == status


async def test_a_sensor_cannot_post_a_control_as_a_measurement():
    ask = await with_roads(Hub())
    control = {"variable": 'control:{"kind":"closure","link":"eb8"}', "value": 1}
    assert "needs the role operator" in (await ask("loop", "POST", "/measurements", control)).json()["detail"]
    assert (await ask("desk", "POST", "/measurements", control)).status_code == 200


@pytest.mark.parametrize("restart", ["clean", "crash"])
async def test_only_its_poster_or_an_admin_takes_a_measurement_back(tmp_path, restart):
    journal = Journal(tmp_path)
    ask = await with_roads(Hub(journal))
    ids = {
        name: (await ask(name, "POST", "/incidents", CLOSURE | {"link": f"eb{number}"})).json()["ids"][0]
        for number, name in enumerate(("root", "loop", "desk"))
    }
    journal.__exit__() if restart == "clean" else journal._store.close()
    with Journal(tmp_path) as journal:
        ask = asker(Hub(journal))
        reopened = {"link": "eb0", "capacity_vph": 4000, "start": 0, "end": 600}
        assert (await ask("loop", "POST", "/incidents", reopened)).status_code == 403, "replacing is taking back"
        attempts = [("loop", "root", 403), ("loop", "desk", 403), ("desk", "loop", 403), ("loop", "loop", 200)]
        for taker, poster, status in [*attempts, ("loop", "loop", 200), ("root", "desk", 200)]:
            assert (await ask(taker, "DELETE", f"/measurements/{ids[poster]}")).status_code == status
        assert [item["id"] for item in (await ask("loop", "GET", "/measurements")).json()["items"]] == [ids["root"]]


async def test_a_backfill_belongs_to_its_poster_and_keeps_to_its_variables(tmp_path):
    with Journal(tmp_path) as journal:
        ask = asker(Hub(journal))
        readings = [{"variable": "flow:eb1", "value": 1, "start": -i - 1, "end": -i} for i in range(500)]
        async with ask.app.router.lifespan_context(ask.app):
            stray = {"variable": "flow:eb2", "value": 1}
            assert (await ask("ramp", "POST", "/measurements", [*readings, stray])).status_code == 403
            last = (await ask("ramp", "POST", "/measurements", readings)).json()["ids"][-1]
            assert [(await ask(name, "DELETE", f"/measurements/{last}")).status_code for name in ("loop", "ramp")] == [
                403,
                200,
            ]


def test_posters_are_forgotten_but_for_the_latest_and_what_is_in_memory():
    posters, last = Posters(), 4 * KEPT
    for number in range(1, last + 1):
        posters.add(number, f"feed-{number % 2}", in_memory=[7])
    assert [posters.of(number) for number in (6, 7, 8, 9, last)] == [None, "feed-1", None, None, "feed-0"]
    assert len(posters.runs) <= KEPT


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('role = "admin"\nvariables = ["flow:*"]', "a: variables limits"),
        ('role = "sensor"\nprocesses = ["p"]', "a: processes limits"),
        ('role = "sensor"\nvariables = ["*:eb1"]', "not at its end"),
        ('role = "sensor"\nworlds = "north"', "a.worlds: Input should be a valid list"),
        ('role = "sensor"\nworld = ["north"]', "a.world: Extra inputs"),
    ],
)
def test_a_limit_that_would_not_hold_is_refused(tmp_path, lines, message):
    (tmp_path / "tokens.toml").write_text(f'[a]\ntoken = "s3cret-0123456789"\n{lines}\n')
    with pytest.raises(InputError, match=message):
        read_tokens(tmp_path / "tokens.toml")
