"use strict";

// Sorting. A cell with `data-value` sorts as a number, and one with no value goes last either way.
const names = new Intl.Collator("en", { numeric: true });

function compare(a, b, sign) {
  const [x, y] = [a.dataset.value, b.dataset.value];
  if (x === undefined) return sign * names.compare(a.textContent, b.textContent);
  if (x === "" || y === "") return (x === "") - (y === "");
  return sign * (x - y);
}

for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells];
  const rows = [...table.tBodies[0].rows];
  headings.forEach((heading, column) => {
    heading.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      table.tBodies[0].append(...[...rows].sort((a, b) => compare(a.cells[column], b.cells[column], sign)));
    });
  });
}

// Flicker. The subject's pictures lie over the target's, and are hidden in turn.
function choose(figure, mode) {
  figure.dataset.mode = mode;
  if (mode !== "flicker") figure.dataset.showing = mode;
  for (const button of figure.querySelectorAll("button")) button.setAttribute("aria-pressed", button.value === mode);
}

const still = matchMedia("(prefers-reduced-motion: reduce)").matches;
for (const figure of document.querySelectorAll(".flicker")) {
  for (const button of figure.querySelectorAll("button")) {
    button.addEventListener("click", () => choose(figure, button.value));
  }
  choose(figure, still ? "subject" : "flicker");
}

let showing = "subject";
setInterval(() => {
  showing = showing === "subject" ? "target" : "subject";
  for (const figure of document.querySelectorAll('.flicker[data-mode="flicker"]')) figure.dataset.showing = showing;
}, 800);
