"""Linked hubs without any carrier. Letters go through JSON, as they do on the wire."""

from stm_server.mesh import LinkedHub
from stm_server.protocol import calls
from stm_server.protocol.peers import Letter


class Memory(LinkedHub):
    """Its processes join when first named, and always call in their present epoch."""

    async def send(self, call, key=None):
        return await self.call("default", call, key)

    async def caller(self, process):
        return {"process": process, "epoch": (await self.send(calls.Join(name=process))).epoch}

    async def write(self, process, variable, value, start=0, end=60, **more):
        caller = await self.caller(process)
        return await self.send(calls.Write(**caller, variable=variable, value=value, start=start, end=end, **more))

    async def read(self, process, variable, time=30):
        return await self.send(calls.Read(**await self.caller(process), variable=variable, time=time))

    async def series(self, kind, process, **fields):
        caller = await self.caller(process)
        serial = self.world("default").processes[process].serial + 1
        return await self.send(kind(**caller, serial=serial, start=0, step=60, steps=1, **fields))

    async def measure(self, variable, value=None, **fields):
        return await self.send(calls.Measure(items=[calls.Report(variable=variable, value=value, **fields)]))

    async def value(self, variable, time=30):
        return await self.send(calls.GetValue(variable=variable, time=time))

    @property
    def rollbacks(self):
        return list(self.world("default").rollbacks)

    @property
    def states(self):
        return {peer.name: peer.state for peer in self.peers("default").items}


def posted(memory):
    return [Letter.model_validate_json(letter.model_dump_json(exclude_defaults=True)) for letter in memory.letters()]


async def link(*names, **settings):
    memories = [Memory(name, centre=name == "centre") for name in names]
    for memory in memories:
        await memory.send(calls.Configure(**settings))
    await flush(*memories)
    return memories


async def flush(*memories, moment=0.0):
    """Greet, tick, and pass letters until there are none. Those to anyone else are lost. Returns all that passed."""
    by_name, passed = {memory.name: memory for memory in memories}, []
    for memory in memories:
        for name in by_name.keys() - {memory.name, *memory.states}:
            memory.greet(name)
        await memory.tick(moment)
    while letters := [letter for memory in memories for letter in posted(memory) if letter.to in by_name]:
        for letter in letters:
            await by_name[letter.to].deliver(letter, moment)
        passed += letters
        assert len(passed) < 10_000
    return passed


def crossed(letters):
    """(sender, receiver, variable) of every state in them."""
    parcels = [(letter, letter.parcel) for letter in letters if letter.parcel]
    return {
        (letter.sender, letter.to, state.variable)
        for letter, parcel in parcels
        for state in (*parcel.estimated, *parcel.expected, *parcel.reported)
    }
