// Sorting, and a trial's settings on hover. Users' text is only ever copied as textContent.
"use strict";

const RESOLUTION = 2000; // along each side of a figure
const RADIUS = 18; // pixels
const tip = document.getElementById("tip");
const collator = new Intl.Collator(undefined, { numeric: true });

function sortBy(table, heading) {
  const isAscending = heading.getAttribute("aria-sort") !== "ascending";
  for (const other of table.tHead.rows[0].cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", isAscending ? "ascending" : "descending");
  const entries = [...table.tBodies[0].rows].map((row) => {
    const cell = row.cells[heading.cellIndex];
    return { row, text: cell.title || cell.textContent.split(" ± ")[0] };
  });
  const isNumeric = entries.every(({ text }) => !Number.isNaN(Number(text)));
  const compare = isNumeric ? (a, b) => a - b : collator.compare;
  // Empty cells go last either way.
  entries.sort((a, b) => !a.text - !b.text || (isAscending ? 1 : -1) * compare(a.text, b.text));
  table.tBodies[0].replaceChildren(...entries.map(({ row }) => row));
}

function keepInView(table) {
  const widths = [...table.tHead.rows[0].cells].map((cell) => cell.getBoundingClientRect().width);
  let left = 0;
  for (let column = 0; column < table.dataset.kept && left + widths[column] < 0.6 * innerWidth; column++) {
    for (const row of table.rows) {
      row.cells[column].classList.add("kept");
      row.cells[column].style.left = `${left}px`;
    }
    left += widths[column];
  }
}

function showTip(trial, event) {
  const row = document.querySelector(`tr[data-trial="${trial}"]`);
  const headings = row ? [...row.closest("table").tHead.rows[0].cells] : [];
  const lines = headings.slice(1).flatMap((heading) => {
    const text = row.cells[heading.cellIndex].textContent;
    const line = document.createElement("div");
    line.append(document.createElement("span"), text.length > 300 ? `${text.slice(0, 300)}…` : text);
    line.firstChild.textContent = `${heading.textContent}: `;
    return text ? [line] : [];
  });
  tip.replaceChildren(Object.assign(document.createElement("b"), { textContent: `Trial ${trial}` }), ...lines);
  tip.style.columnCount = Math.ceil(lines.length / 20) || 1;
  tip.hidden = false;
  const fitsRight = event.clientX + RADIUS + tip.offsetWidth < innerWidth;
  tip.style.left = `${Math.max(fitsRight ? event.clientX + RADIUS : event.clientX - RADIUS - tip.offsetWidth, 0)}px`;
  tip.style.top = `${Math.max(Math.min(event.clientY + RADIUS, innerHeight - tip.offsetHeight), 0)}px`;
}

function followPointer(figure) {
  const flat = JSON.parse(figure.dataset.points);
  const points = [];
  for (let at = 0; at < flat.length; at += 3) {
    points.push({ trial: flat[at], x: flat[at + 1] / RESOLUTION, y: flat[at + 2] / RESOLUTION });
  }
  const svg = figure.querySelector("svg");
  const marker = svg.appendChild(document.createElementNS(svg.namespaceURI, "path"));
  marker.setAttribute("class", "hovered");
  const hide = () => {
    tip.hidden = true;
    marker.removeAttribute("d");
  };
  const show = (event) => {
    const box = svg.getBoundingClientRect();
    let nearest = null;
    let least = RADIUS;
    for (const point of points) {
      const dx = box.left + point.x * box.width - event.clientX;
      const distance = Math.hypot(dx, box.top + point.y * box.height - event.clientY);
      if (distance <= least) [nearest, least] = [point, distance];
    }
    if (!nearest) return hide();
    const { width, height } = svg.viewBox.baseVal;
    const own = points.filter(({ trial }) => trial === nearest.trial).map(({ x, y }) => `${x * width} ${y * height}`);
    const rings = own.map((place) => `M${place}m-5 0a5 5 0 1 0 10 0a5 5 0 1 0 -10 0`).join("");
    marker.setAttribute("d", "joined" in figure.dataset ? `M${own.join("L")}` : rings);
    showTip(nearest.trial, event);
  };
  figure.addEventListener("pointermove", show);
  figure.addEventListener("pointerdown", show);
  figure.addEventListener("mouseleave", hide);
  addEventListener("scroll", hide);
}

for (const table of document.querySelectorAll("table[data-kept]")) {
  keepInView(table);
  for (const heading of table.tHead.rows[0].cells) heading.addEventListener("click", () => sortBy(table, heading));
}
document.querySelectorAll("figure").forEach(followPointer);
