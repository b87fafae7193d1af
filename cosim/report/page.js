// Draws the charts of charts.py, in the order of their figures on the page.
const page = JSON.parse(document.getElementById("data").textContent);
const arrays = page.arrays.map((text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer));
const wallClock = (ms) => new Date(ms).toISOString().slice(0, -1);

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
    const range = "xaxis.range[0]" in change && [change["xaxis.range[0]"], change["xaxis.range[1]"]];
    if (change.following || !(range || change["xaxis.autorange"])) return;
    const update = range ? { "xaxis.range": range } : { "xaxis.autorange": true };
    boxes.forEach((other, index) => {
      if (other !== box && page.charts[index].clock === clock) Plotly.relayout(other, { ...update, following: true });
    });
  });
}

function addMenu(box, chart, draw) {
  const menu = document.createElement("select");
  chart.choices.forEach(([name]) => menu.add(new Option(name)));
  menu.onchange = () => draw(menu.selectedIndex);
  const label = document.createElement("label");
  label.append(chart.menu, menu);
  box.previousElementSibling.append(label);
}

page.charts.forEach((chart, index) => {
  const box = boxes[index];
  const layout = {
    margin: { l: 70, r: 20, t: 30, b: 50 },
    font: { family: "system-ui, sans-serif" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    ...chart.layout,
  };
  if (layout.height) box.style.height = `${layout.height}px`;
  for (const axis of [layout.xaxis, layout.yaxis]) axis.automargin = true;
  const unwanted = ["select2d", "lasso2d", "sendChartToCloud"];
  const options = { responsive: true, displaylogo: false, typesetMath: false, modeBarButtonsToRemove: unwanted };
  const draw = (choice) => Plotly.react(box, unpack(chart.choices[choice][1]), layout, options);
  draw(0).then(() => chart.clock && zoomTogether(box, chart.clock));
  if (chart.menu) addMenu(box, chart, draw);
});
