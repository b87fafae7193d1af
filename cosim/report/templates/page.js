// Draws the charts that html.py has packed, in the order of their figures on the page.
const page = JSON.parse(document.getElementById("data").textContent);
const arrays = page.arrays.map((text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer));
const wallClock = (ms) => new Date(ms).toISOString().slice(0, -1);

const NARROW_PX = 480;
const PRINT_PX = { width: 680, height: 260, font: 9, overview: { width: 480, font: 12 } };
const LABEL_PX = { usual: 12, least: 7.5 };
const OPTIONS = {
  responsive: true,
  displaylogo: false,
  typesetMath: false,
  modeBarButtonsToRemove: ["select2d", "zoomIn2d", "zoomOut2d", "lasso2d", "sendChartToCloud"],
};

function unpack(value) {
  if (Array.isArray(value)) return value.map(unpack);
  if (value === null || typeof value !== "object") return value;
  // As text with no zone, since Plotly would move numbers into the reader's own.
  if ("$dates" in value) return Array.from(new Float64Array(arrays[value.$dates].buffer), wallClock);
  if (!("$array" in value)) return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, unpack(item)]));
  const flat = arrays[value.$array];
  const width = flat.length / value.rows;
  return value.rows ? Array.from({ length: value.rows }, (_, row) => flat.subarray(row * width, (row + 1) * width)) : flat;
}

const boxes = [...document.querySelectorAll(".chart")];

function zoomTogether(box, clock) {
  box.on("plotly_relayout", (change) => {
    const ends = "xaxis.range[0]" in change && [change["xaxis.range[0]"], change["xaxis.range[1]"]];
    const range = ends || change["xaxis.range"];
    if (change.following || !(range || change["xaxis.autorange"])) return;
    const update = range ? { "xaxis.range": [...range] } : { "xaxis.autorange": true };
    boxes.forEach((other, index) => {
      if (other !== box && other.layout && page.charts[index].clock === clock) Plotly.relayout(other, { ...update, following: true });
    });
  });
}

// A choice holds for every chart of the section that offers it.
function addMenu(box, chart, draw) {
  const menu = document.createElement("select");
  chart.choices.forEach(([name]) => menu.add(new Option(name, name)));
  menu.draw = () => draw(menu.selectedIndex);
  menu.onchange = () => {
    for (const other of box.closest(".row").querySelectorAll("select")) {
      if (![...other.options].some((option) => option.value === menu.value)) continue;
      if (other !== menu) other.value = menu.value;
      other.draw();
    }
  };
  const label = document.createElement("label");
  label.append(chart.menu, menu);
  box.previousElementSibling.append(label);
}

// Where room is short, a colour bar goes below its chart, and labels shrink, and then show only when pointed at.
function fitted(trace, width) {
  const bar = trace.colorbar || trace.marker?.colorbar;
  if (bar && width < NARROW_PX) {
    Object.assign(bar, { orientation: "h", yref: "container", y: 0, yanchor: "bottom" });
    if (bar.title) bar.title.side = "bottom";
  }
  if (trace.meta?.labelsPx) {
    const room = width - (bar && width >= NARROW_PX ? 150 : 40);
    const size = LABEL_PX.usual * Math.min(1, room / trace.meta.labelsPx);
    Object.assign(trace, size < LABEL_PX.least ? { mode: "markers" } : { textfont: { size } });
    if (size < LABEL_PX.usual) trace.marker.size = Math.min(trace.marker.size, 9);
  }
  return trace;
}

function show(chart, box) {
  const narrow = box.clientWidth < NARROW_PX;
  const { height, ...stated } = chart.layout;
  const hasAxes = stated.yaxis.visible !== false;
  // The legend stands below, clear of the toolbar. Charts abreast keep room for two rows, and so are as high.
  const abreast = box.clientWidth < 0.9 * box.closest(".row").clientWidth;
  const overview = box.closest(".overview");
  const legendPx = !stated.showlegend ? 0 : abreast && !overview ? 45 : 25;
  const margin = hasAxes ? { l: narrow ? 50 : 70, r: narrow ? 12 : 20, b: 50 } : { l: 8, r: 8, b: 8 };
  const layout = {
    margin: { ...margin, t: 30, b: margin.b + legendPx },
    font: { family: "system-ui, sans-serif", size: narrow ? 11 : 12 },
    legend: { orientation: "h", x: 0, xref: "container", y: 0, yref: "container", yanchor: "bottom" },
    ...stated,
  };
  const isMap = "scaleanchor" in stated.yaxis;
  if (height) box.style.height = `${isMap ? Math.min(height, 1.2 * box.clientWidth) : height}px`;
  for (const axis of [layout.xaxis, layout.yaxis]) axis.automargin = true;

  // Each choice is plotted afresh, so that a double-click goes back to its own scale. A zoom in time is kept.
  async function draw(choice) {
    const zoom = chart.clock && box.layout?.xaxis.range;
    const fresh = structuredClone(layout);
    const span = chart.spans[choice];
    if (span) fresh.yaxis.range = fresh.yaxis.type === "log" ? span.map(Math.log10) : [...span];
    const traces = unpack(chart.choices[choice][1]).map((trace) => fitted(trace, box.clientWidth));
    await Plotly.newPlot(box, traces, fresh, OPTIONS);
    if (zoom) await Plotly.relayout(box, { "xaxis.range": zoom });
    if (chart.clock) zoomTogether(box, chart.clock);
  }
  draw(0);
  if (chart.menu) addMenu(box, chart, draw);
}

// A chart that is folded away has no width, and so is drawn when it is first opened.
page.charts.forEach((chart, index) => {
  const fold = boxes[index].closest("details");
  if (fold) fold.addEventListener("toggle", () => show(chart, boxes[index]), { once: true });
  else show(chart, boxes[index]);
});

// Plotly does not follow the paper's width by itself.
const drawn = () => boxes.filter((box) => box.layout);
addEventListener("beforeprint", () => drawn().forEach((box) => {
  const usual = box.closest(".overview") ? PRINT_PX.overview : PRINT_PX;
  const width = parseFloat(getComputedStyle(box.parentElement).maxWidth) || usual.width;
  box.onScreen = { width: null, height: null, autosize: true, "font.size": box.layout.font.size };
  Plotly.relayout(box, { width, height: box.style.height ? box.clientHeight : PRINT_PX.height, "font.size": usual.font });
}));
addEventListener("afterprint", () => drawn().forEach((box) => Plotly.relayout(box, box.onScreen)));
