"use strict";

// Strings become text nodes, so nothing that a job or a record says is taken for markup.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// The top of an axis that divides into two round steps.
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 3, 4, 6, 8, 10].find(step => step * power >= value * 0.9999);
}

// Splits [time, value] pairs at the values that are unknown.
function runs(points) {
  const found = [[]];
  for (const point of points) point[1] === null ? found.push([]) : found.at(-1).push(point);
  return found.filter(run => run.length);
}

// Puts each series on top of those before it. All have the same times, and are unknown at the same ones.
function stack(series) {
  let below = series[0].points.map(() => 0);
  return series.map(line => {
    const floor = below;
    below = line.points.map(([, value], index) => floor[index] + value);
    const points = line.points.map(([time, value], index) => [time, value === null ? null : below[index], floor[index]]);
    return { ...line, points, solid: true };
  });
}

// Draws series of {name, color, points, dashed, solid}. The axis reaches at least to `least`.
function chart(parent, series, { from, until, least, format }) {
  const [width, height, left, top, bottom] = [parent.clientWidth, 160, 50, 8, 138];
  const highest = ceiling(Math.max(least, ...series.flatMap(line => line.points.map(point => point[1] ?? 0))));
  const x = time => (left + ((time - from) / (until - from)) * (width - left - 1)).toFixed(1);
  const y = value => (bottom - (value / highest) * (bottom - top)).toFixed(1);
  const label = `${series.map(line => line.name).join(", ")} over time`;
  const picture = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label });

  for (const value of [0, highest / 2, highest]) {
    picture.append(
      svg("line", { x1: left, x2: width, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 7, y: y(value), dy: 4, "text-anchor": "end" }, value ? format(value) : "0"),
    );
  }
  for (const [time, anchor] of [[from, "start"], [(from + until) / 2, "middle"], [until, "end"]]) {
    picture.append(svg("text", { x: x(time), y: height - 5, "text-anchor": anchor }, clock(time)));
  }
  for (const line of series) {
    for (const run of runs(line.points)) {
      const path = `M${run.map(([time, value]) => `${x(time)} ${y(value)}`).join("L")}h0`;
      const back = [...run].reverse().map(([time, , floor]) => `L${x(time)} ${y(floor ?? 0)}`).join("");
      const style = `${line.color} ${line.dashed ? "dashed" : ""} ${line.solid ? "solid" : ""}`;
      picture.append(svg("path", { d: `${path}${back}Z`, class: `area ${style}` }));
      picture.append(svg("path", { d: path, class: `curve ${style}` }));
    }
  }
  const keys = series.map(line => html("span", {}, html("i", { class: line.color }), line.name));
  parent.replaceChildren(picture, html("div", { class: "legend" }, ...keys));
}

const clock = time => new Date(time).toLocaleTimeString("en-GB");
