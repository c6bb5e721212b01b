// Light or dark. The page follows the system until the user chooses the other one.

const STORED = "tomos-theme";
const { dataset } = document.documentElement;

export function toggleTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const chosen = (dataset.theme ?? system) === "dark" ? "light" : "dark";
  if (chosen === system) {
    delete dataset.theme;
    localStorage.removeItem(STORED);
  } else {
    dataset.theme = chosen;
    localStorage.setItem(STORED, chosen);
  }
}

const remembered = localStorage.getItem(STORED);
if (remembered) dataset.theme = remembered;
