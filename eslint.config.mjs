import js from "@eslint/js";
import globals from "globals";

// Every script is linted but other people's, and those that were released before there was a linter.
const unlinted = [
  "vendor/",
  "docs.js",
  "draw/{cascades,chart,colours,dom,format,gestures,map-layers,map,roads,time-space,timeline}.js",
  "live/{api,clients,header,inject,main,network,refresh,route,scores,state,variable}.js",
  "report/{blocks,main}.js",
];

export default [
  { ignores: unlinted.map((path) => `adhocsim/web/static/${path}`) },
  { ...js.configs.recommended, languageOptions: { globals: globals.browser } },
];
