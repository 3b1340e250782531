"""A small SUMO scenario, written out so that the reader's tests need no SUMO.

`in` runs east to the signal `x`, then `mid` to `y`, then `out`. At `x`, `north` turns off to the left and
the bus road `buses` to the right. At `y`, `side` joins and gives way. `in` has a footway and a bus lane.
"""

from importlib.util import find_spec

import pytest

needs_sumo = pytest.mark.skipif(not find_spec("libsumo"), reason="needs the extra 'sumo'")

NET = """<?xml version="1.0" encoding="UTF-8"?>
<net version="1.20">
  <location netOffset="0,0" convBoundary="0,-200,600,200" origBoundary="0,-200,600,200" projParameter="!"/>
  <edge id="in" from="w" to="x">
    <lane id="in_0" index="0" allow="pedestrian" speed="2" length="200" shape="0,-11 200,-11"/>
    <lane id="in_1" index="1" allow="bus" speed="15" length="200" shape="0,-8 200,-8"/>
    <lane id="in_2" index="2" disallow="pedestrian" speed="15" length="200" shape="0,-5 200,-5"/>
    <lane id="in_3" index="3" disallow="pedestrian" speed="15" length="200" shape="0,-2 200,-2"/>
  </edge>
  <edge id="mid" from="x" to="y"><lane id="mid_0" index="0" speed="15" length="200" shape="200,0 400,0"/></edge>
  <edge id="out" from="y" to="e"><lane id="out_0" index="0" speed="15" length="200" shape="400,0 600,0"/></edge>
  <edge id="north" from="x" to="n">
    <lane id="north_0" index="0" speed="10" length="200" shape="200,0 200,200"/>
  </edge>
  <edge id="buses" from="x" to="s">
    <lane id="buses_0" index="0" allow="bus" speed="10" length="200" shape="200,0 200,-200"/>
  </edge>
  <edge id="side" from="s" to="y"><lane id="side_0" index="0" speed="50" length="9" shape="200,-200 400,0"/></edge>
  <edge id="path" from="n" to="e">
    <lane id="path_0" index="0" allow="bicycle" speed="5" length="450" shape="200,200 600,0"/>
  </edge>
  <tlLogic id="x" type="static" programID="0" offset="0">
    <phase duration="30" state="GGg"/>
    <phase duration="30" state="rrr"/>
  </tlLogic>
  <junction id="w" type="dead_end" x="0" y="0" incLanes="" intLanes=""/>
  <junction id="e" type="dead_end" x="600" y="0" incLanes="out_0 path_0" intLanes=""/>
  <junction id="n" type="dead_end" x="200" y="200" incLanes="north_0" intLanes=""/>
  <junction id="s" type="priority" x="200" y="-200" incLanes="buses_0" intLanes="">
    <request index="0" response="0" foes="0"/>
  </junction>
  <junction id="x" type="traffic_light" x="200" y="0" incLanes="in_0 in_1 in_2 in_3" intLanes="">
    <request index="0" response="000" foes="000"/>
    <request index="1" response="000" foes="000"/>
    <request index="2" response="000" foes="000"/>
  </junction>
  <junction id="y" type="priority" x="400" y="0" incLanes="side_0 mid_0" intLanes="">
    <request index="0" response="10" foes="10"/>
    <request index="1" response="00" foes="01"/>
  </junction>
  <connection from="in" to="buses" fromLane="1" toLane="0" tl="x" linkIndex="0" dir="r" state="O"/>
  <connection from="in" to="mid" fromLane="2" toLane="0" tl="x" linkIndex="1" dir="s" state="O"/>
  <connection from="in" to="north" fromLane="3" toLane="0" tl="x" linkIndex="2" dir="l" state="o"/>
  <connection from="mid" to="out" fromLane="0" toLane="0" dir="s" state="M"/>
  <connection from="side" to="out" fromLane="0" toLane="0" dir="r" state="m"/>
  <connection from="buses" to="side" fromLane="0" toLane="0" dir="l" state="M"/>
</net>
"""


def write_town(folder, routes="", additional="", options="", net=NET):
    """Write the scenario with these elements in its files, and return the path of its configuration."""
    (folder / "town.net.xml").write_text(net, encoding="utf-8")
    (folder / "town.rou.xml").write_text(f"<routes>\n{routes}\n</routes>", encoding="utf-8")
    (folder / "town.add.xml").write_text(f"<additional>\n{additional}\n</additional>", encoding="utf-8")
    (folder / "town.sumocfg").write_text(
        '<configuration><input><net-file value="town.net.xml"/><route-files value="town.rou.xml"/>'
        f'<additional-files value="town.add.xml"/></input>{options}</configuration>',
        encoding="utf-8",
    )
    return folder / "town.sumocfg"
