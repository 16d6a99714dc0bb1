"use strict";
// Users' text goes into the page only as text nodes.
(() => {
  const byId = (name) => document.getElementById(name);
  const data = JSON.parse(byId("grid-data").textContent);
  const [table, detail] = [byId("grid"), byId("grid-detail")];
  const [chosenVariable, chosenColouring] = [byId("grid-variable"), byId("grid-colouring")];
  const width = data.sectors.length;
  const cells = [...table.tBodies[0].querySelectorAll("td")];
  const SOURCES = { a: "answered", s: "shared", i: "imputed", p: "predicted" };
  const MOST_LISTED = 8;
  let current = 0;

  const variable = () => data.variables[chosenVariable.selectedIndex];
  const areaOf = (at) => data.areas[Math.floor(at / width)];
  const number = (value, decimals = variable().decimals) =>
    value === null || value === undefined
      ? "–"
      : value
          .toLocaleString("en-GB", { minimumFractionDigits: decimals, maximumFractionDigits: decimals })
          .replace(/^-(?=[0.,]*$)/, "")
          .replace("-", "−");
  const percent = (value) => (Number.isFinite(value) ? `${number(100 * value, 1)}%` : "–");

  function element(tag, ...children) {
    const made = document.createElement(tag);
    made.append(...children);
    return made;
  }

  function tableOf(id, headers, rows) {
    const line = (tag, texts) => element("tr", ...texts.map((text) => element(tag, text)));
    const head = headers.length ? [line("th", headers)] : [];
    const made = element("table", ...head, ...rows.map((row) => line("td", row)));
    made.id = id;
    return made;
  }

  // Whether a cell of one district and sector counts in the chosen cell or margin.
  function isWithin(at) {
    const [area, own] = [areaOf(current), areaOf(at)];
    const isHere = area.level === "district" ? own === area : area.level === "region" || own.province === area.code;
    return isHere && (current % width === 0 || current % width === at % width);
  }

  function paint() {
    const [own, name] = [variable(), chosenColouring.value];
    const { label, limits, is_signed: isSigned } = data.colourings[name];
    cells.forEach((cell, at) => {
      const value = own[name]?.[at] ?? null;
      const steps = limits.filter((limit) => Math.abs(value) > limit).length;
      const whole = Math.min(Math.floor(100 * Math.abs(value) + 0.5), 999);
      const sign = isSigned && whole ? (value < 0 ? "−" : "+") : "";
      const mark = name === "change" && own.marks[at] === "†" ? "†" : "";
      cell.textContent = value !== null ? sign + whole + mark : own.total[at] === null ? "" : "·";
      cell.className = steps ? (value < 0 ? "down" : "up") + steps : "";
    });
    for (const [at] of own.doubts) cells[at].classList.add("doubted");
    byId("grid-key").textContent =
      `${own.label}: ${label === "CV" ? label : label.toLowerCase()}, in percent. ` +
      `The shades begin at ${limits.map((limit) => `${100 * limit}%`).join(", ")}` +
      `${isSigned ? ", orange upwards and purple downwards" : ""}. ` +
      `${name === "change" ? "A † marks a significant change. " : ""}A dark corner marks a doubtful answer.`;
  }

  function figures(own) {
    const at = current;
    const rows = [
      ["Total", number(own.total[at])],
      ["95% interval", `${number(own.lower[at])} to ${number(own.upper[at])}`],
      ["CV", percent(own.cv?.[at])],
      ["Establishments", `${number(data.units[at], 0)}, of which ${number(own.sampled[at], 0)} observed`],
    ];
    if (own.earlier_total) {
      const mark = own.marks[at];
      const verdict = mark === "†" ? ", significant" : mark ? `, a break: ${mark}` : "";
      rows.push(["Earlier", number(own.earlier_total[at])], ["Change", percent(own.change?.[at]) + verdict]);
    }
    const parts = [
      ["Observed", number(own.observed[at])],
      ["Predicted, shared or imputed", number(own.model_total[at] - own.observed[at])],
      ["Added by calibration", number(own.total[at] - own.model_total[at])],
    ];
    return [tableOf("grid-figures", [], rows), element("h4", "Its parts"), tableOf("grid-parts", [], parts)];
  }

  function controls(own) {
    const [area, sector] = [areaOf(current), data.sectors[current % width]];
    const province = area.level === "district" ? area.province : area.code;
    const rows = own.controls
      .filter((row) => (current % width === 0 || row[0] === sector.code) && (area.level === "region" || row[1] === province))
      .sort((a, b) => Math.abs(b[4] - b[3]) - Math.abs(a[4] - a[3]));
    const lines = rows.slice(0, 3).map((row) => [`${row[0]}, ${row[1]} (${row[2]})`, number(row[3]), number(row[4]), number(row[5], 3)]);
    const title = rows.length > 3 ? `The 3 of its ${rows.length} controls with the largest gaps` : "Its control";
    return rows.length ? [element("h4", title), tableOf("grid-controls", ["", "Model", "Control", "Factor"], lines)] : [];
  }

  function show() {
    const [own, area, sector] = [variable(), areaOf(current), data.sectors[current % width]];
    const about = element("p", own.label + (own.unit ? `, in ${own.unit}` : ""));
    about.className = "hint";
    detail.replaceChildren(element("h3", `${sector.label}, ${area.label}`), about);
    if (own.total[current] === null) return detail.append(element("p", "It has no establishment."));
    const { cell, id, value, source } = own.firms;
    const firms = [...cell.keys()]
      .filter((at) => isWithin(cell[at]))
      .sort((a, b) => Math.abs(value[b]) - Math.abs(value[a]))
      .slice(0, data.mostFirms);
    const lines = firms.map((at) => [id[at], SOURCES[source[at]], number(value[at]), percent(value[at] / own.total[current])]);
    detail.append(...figures(own), ...controls(own), element("h4", "Its largest contributors, calibrated"));
    detail.append(tableOf("grid-firms", ["Id", "Source", "Value", "Share"], lines));
    const doubts = own.doubts.filter(([at]) => isWithin(at));
    if (doubts.length) {
      const items = doubts.slice(0, MOST_LISTED).map(([, unit, message]) => element("li", element("b", unit), ` ${message}`));
      const list = element("ul", ...items);
      list.id = "grid-doubts";
      detail.append(element("h4", `Doubtful answers: ${doubts.length}`), list);
    }
    const unit = doubts.length ? doubts[0][1] : firms.length ? id[firms[0]] : "ID";
    const field = (text) => (/[",\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);
    detail.append(
      element("h4", "To follow it further"),
      element("pre", `industrial-sae explain ${data.run}${own.flag}${sector.flag}${area.flag || " --area region"}`),
      element("h4", "To correct an answer, write it in fix.csv and recompute"),
      element("pre", `id,${field(own.name)}\n${field(unit)},NEW VALUE`),
      element("pre", `industrial-sae recompute ${data.run} --sample fix.csv --reason "Why"${data.out}`),
    );
  }

  function choose(at) {
    cells[current].removeAttribute("aria-selected");
    current = at;
    cells[at].setAttribute("aria-selected", "true");
    show();
  }

  function focus(at) {
    table.querySelector("td[tabindex]")?.removeAttribute("tabindex");
    cells[at].tabIndex = 0;
    cells[at].focus();
  }

  table.addEventListener("click", ({ target }) => {
    const cell = target.closest("td, th");
    if (!cell) return;
    // A heading stands for its margin.
    const at = Math.max(cell.parentElement.rowIndex - 1, 0) * width + Math.max(cell.cellIndex - 1, 0);
    focus(at);
    choose(at);
  });
  table.addEventListener("keydown", (event) => {
    const at = cells.indexOf(event.target);
    const column = at % width;
    const step = {
      ArrowLeft: -(column > 0), ArrowRight: +(column < width - 1), ArrowUp: -width, ArrowDown: width,
      Home: -column, End: width - 1 - column,
    }[event.key];
    if (at < 0 || (step === undefined && event.key !== "Enter" && event.key !== " ")) return;
    event.preventDefault();
    if (step === undefined) choose(at);
    else if (cells[at + step]) focus(at + step);
  });
  for (const list of [chosenVariable, chosenColouring]) {
    list.addEventListener("change", () => {
      paint();
      show();
    });
  }
  table.setAttribute("role", "grid");
  cells[0].tabIndex = 0;
  detail.hidden = chosenVariable.closest("p").hidden = false;
  paint();
  choose(0);
})();
