import js from "@eslint/js";
import globals from "globals";

export default [
  {
    ...js.configs.recommended,
    files: ["adhocsim/web/static/live/{changes,gridlock,what-if}.js"],
    languageOptions: { globals: globals.browser },
  },
];
