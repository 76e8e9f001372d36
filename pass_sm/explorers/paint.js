// Logs `error`, and returns an element that reports it on the page.
function createPassSmError(error) {
  console.error(error);
  const textContent = `This explorer could not be drawn: ${error?.message ?? error}`;
  return Object.assign(document.createElement("p"), { className: "failure", role: "alert", textContent });
}

// Returns a function (views, adjustments) that renders an explorer in `root`, live or static.
// An adjustment is the [label, previous value, value] of a slider that a constraint has moved.
// The renderer holds the state that needs no Python: the bit word and the pinned view.
function createPassSmRenderer(root, Plotly) {
  const SLIDER_MASK = 0xffffffn; // the bits that the word's slider sets; a click can flip any bit
  let views = [];
  let word = 0n;
  let pinnedView = null;

  const appendElement = (parent, tag, properties) =>
    parent.appendChild(Object.assign(document.createElement(tag), properties));
  const ensureChild = (parent, index, tag, className) =>
    parent.children[index] ?? appendElement(parent, tag, { className });
  const truncateChildren = (parent, count) => {
    for (const child of [...parent.children].slice(count)) {
      if (child.data) Plotly.purge(child);
      child.remove();
    }
  };

  root.replaceChildren();
  const adjustmentLine = appendElement(root, "p", { className: "adjustments", role: "status" });
  const panels = appendElement(root, "div", { className: "panels" });
  const toolbar = appendElement(root, "div", { className: "tools" });
  const pinButton = appendElement(toolbar, "button", { className: "pin", onclick: togglePin });
  const copyButton = appendElement(toolbar, "button", { className: "copy", onclick: copyCode });
  const statusLine = appendElement(toolbar, "small", { className: "status" });
  const codeBlock = appendElement(root, "pre", { className: "code", hidden: true });
  const resizeObserver = new ResizeObserver((entries) => {
    for (const { target } of entries) {
      if (target.data && target.offsetWidth) Plotly.Plots.resize(target);
    }
  });

  // Only the last panel can have a pinnable figure.
  const findPinnableFigure = () => views.at(-1).figures?.find((figure) => figure.pinnable);

  // A line becomes wide and translucent, and loses its markers, so that a new curve shows over it.
  function toPinnedTrace({ error_y, ...trace }) {
    const lineStyle = trace.x.length > 1 && trace.line && { mode: "lines", line: { ...trace.line, width: 4.5 } };
    return { ...trace, ...lineStyle, opacity: 0.7, showlegend: false };
  }

  function togglePin() {
    const data = findPinnableFigure()?.data.filter((trace) => trace.name).map(toPinnedTrace);
    pinnedView = pinnedView ? null : { ...views.at(-1), data };
    render();
  }

  async function copyCode() {
    codeBlock.hidden = !codeBlock.hidden;
    render();
    if (codeBlock.hidden) return;
    try {
      await navigator.clipboard.writeText(codeBlock.textContent);
      copyButton.textContent = "Copied. Hide Python";
    } catch {
      getSelection().selectAllChildren(codeBlock); // the browser denied access to the clipboard
    }
  }

  function showError(error) {
    root.querySelector(".failure")?.remove();
    root.prepend(createPassSmError(error));
  }

  function render() {
    root.querySelector(".failure")?.remove();
    try {
      renderViews();
    } catch (error) {
      showError(error);
    }
  }

  function renderViews() {
    const mapping = views.find((view) => view.mapping)?.mapping;
    const eta = mapping?.fields.reduce((total, [, width]) => total + width, 0) ?? 0;
    word = BigInt.asUintN(eta, word);
    const bits = [...word.toString(2).padStart(eta, "0")];
    const codeword = mapping && modulate(mapping, bits);

    // Create all containers before any plot, since a plot's width depends on its siblings.
    const plots = views.flatMap((view, index) => renderPanel(ensureChild(panels, index, "div", "panel"), view, bits));
    for (const [container, figure] of plots) renderFigure(container, figure, codeword);
    renderToolbar(bits);
  }

  // Renders everything but the figures, and returns a [container, figure] pair for each of those.
  function renderPanel(panel, view, bits) {
    const summary = ensureChild(panel, 0, "p", "summary");
    const bitRow = ensureChild(panel, 1, "div", "bits");
    const plotRow = ensureChild(panel, 2, "div", "plots");
    const tableContainer = ensureChild(panel, 3, "div", "rows");
    summary.setAttribute("aria-live", "polite");
    // While a view is pending, the previous one stays, dimmed, so that the layout does not shift.
    summary.style.minHeight = view.pending ? `${summary.offsetHeight}px` : "";
    renderSummary(summary, view);
    panel.classList.toggle("notice", Boolean(view.notice));
    panel.classList.toggle("pending", Boolean(view.pending));
    if (view.pending) return [];
    if (view.mapping) renderBits(bitRow, view.mapping.fields, bits);
    renderTable(tableContainer, view.table);
    const figures = view.figures ?? [];
    truncateChildren(plotRow, figures.length);
    return figures.map((figure, index) => [ensureChild(plotRow, index, "div", `plot ${figure.size}`), figure]);
  }

  function renderToolbar(bits) {
    const isPending = views.some((view) => view.pending);
    if (!isPending) pinButton.hidden = !pinnedView && !findPinnableFigure();
    pinButton.disabled = !pinnedView && (isPending || !findPinnableFigure()?.data.length);
    pinButton.textContent = pinnedView ? "Unpin" : "Pin curve";
    statusLine.textContent = pinnedView ? `Pinned (wide line): ${pinnedView.state}` : "";
    copyButton.textContent = codeBlock.hidden ? "Copy Python" : "Hide Python";
    const lines = [...new Set(views.flatMap((view) => view.code ?? []))];
    copyButton.disabled = isPending || !lines.length;
    const isImport = (line) => /^(import|from) /.test(line);
    codeBlock.textContent = [...lines.filter(isImport), "", ...lines.filter((line) => !isImport(line))]
      .join("\n")
      .replace("WORD", bits.join(", "));
  }

  // The first sentence is in bold. A view of a single curve adds its comparison with the pinned one.
  function renderSummary(summary, view) {
    let [headline, ...sentences] = view.text.split(/(?<=\.) /);
    if (view.needs && pinnedView?.needs && view.state !== pinnedView.state) {
      headline += ` That is ${formatComparison(view.needs, pinnedView.needs)} the pinned curve.`;
    }
    const preventBreaks = (text) => text.replace(/ (?=±|dB)|(?<=±) /g, "\u00a0");
    summary.replaceChildren();
    appendElement(summary, "b", { textContent: preventBreaks(headline) });
    summary.append(preventBreaks(["", ...sentences].join(" ")));
  }

  // Each argument is a required SNR and its standard error, in dB.
  function formatComparison([snr, snrStderr], [reference, referenceStderr]) {
    const distance = Math.abs(snr - reference);
    const stderr = Math.hypot(snrStderr, referenceStderr);
    if (distance <= 2 * stderr) return "level with";
    return `${distance.toFixed(1)} ± ${stderr.toFixed(1)} dB ${snr > reference ? "behind" : "ahead of"}`;
  }

  // Each cell stores its heading, since a narrow screen displays a row as a card.
  function renderTable(container, table) {
    container.replaceChildren();
    if (!table) return;
    const element = appendElement(container, "table");
    const headerRow = element.createTHead().insertRow();
    for (const textContent of table.header) appendElement(headerRow, "th", { textContent, scope: "col" });
    const body = element.createTBody();
    for (const cells of table.rows) {
      const row = body.insertRow();
      for (const [index, textContent] of cells.entries()) {
        appendElement(row, "td", { textContent }).dataset.heading = table.header[index];
      }
    }
  }

  function renderBits(bitRow, fields, bits) {
    const setWord = (value) => {
      word = value;
      render();
    };
    const fieldList = ensureChild(bitRow, 0, "span", "fields");
    let remainingBits = bits.length;
    truncateChildren(fieldList, fields.length);
    fields.forEach(([name, width], fieldIndex) => {
      const field = ensureChild(fieldList, fieldIndex, "span", "field");
      const buttons = ensureChild(field, 0, "b", "");
      ensureChild(field, 1, "small", "").textContent = name;
      truncateChildren(buttons, width);
      for (let bitIndex = 0; bitIndex < width; bitIndex++) {
        remainingBits -= 1;
        const shift = remainingBits;
        Object.assign(ensureChild(buttons, bitIndex, "button", "bit"), {
          textContent: bits.at(-1 - shift),
          title: `Flip bit ${bitIndex + 1} of the ${name}`,
          onclick: () => setWord(word ^ (1n << BigInt(shift))),
        });
      }
    });
    Object.assign(ensureChild(bitRow, 1, "input", "word"), {
      type: "range",
      title: "Bit word",
      max: Number(BigInt.asUintN(bits.length, SLIDER_MASK)),
      value: Number(word & SLIDER_MASK),
      oninput: ({ target }) => setWord((word & ~SLIDER_MASK) | BigInt(target.value)),
    });
  }

  // Returns the active [pinch, waveguide] pairs and the symbol index of a bit word.
  // There can be 2^70 activation patterns, so they are computed and not tabulated.
  function modulate({ fields, n_wg, n_p, a_wg, a_p }, bits) {
    const unreadBits = [...bits];
    const literals = fields.map(([name, width]) => [name, `0b0${unreadBits.splice(0, width).join("")}`]);
    const getField = (name) => BigInt(Object.fromEntries(literals)[name] ?? 0);
    const symbol = Number(getField("symbol"));
    if (a_wg) {
      const activePinches = unrankCombination(n_p, a_p, getField("pinch"));
      const activeWaveguides = unrankCombination(n_wg, a_wg, getField("waveguide"));
      return { pinches: activeWaveguides.flatMap((w) => activePinches.map((p) => [p, w])), symbol };
    }
    const firstWaveguide = 2 * Number(getField("pair"));
    const pinches = ["Re pinch", "Im pinch"].map((name, offset) => [Number(getField(name)), firstWaveguide + offset]);
    return { pinches, symbol };
  }

  // Returns the subset of `size` elements of 0..n-1 that has this `rank` in lexicographic order.
  function unrankCombination(n, size, rank) {
    const computeBinomial = (n, k) => (k ? (computeBinomial(n - 1, k - 1) * BigInt(n)) / BigInt(k) : 1n);
    const combination = [];
    for (let element = 0; combination.length < size; element++) {
      const countWithElement = computeBinomial(n - element - 1, size - combination.length - 1);
      if (rank < countWithElement) combination.push(element);
      else rank -= countWithElement;
    }
    return combination;
  }

  function renderFigure(container, figure, codeword) {
    const traces = [...((figure.pinnable && pinnedView?.data) || []), ...figure.data];
    if (figure.word) {
      // The last trace shows the codeword, and the trace before it has all the points.
      const [{ x, y }, activeTrace] = traces.slice(-2);
      const points = figure.word === "symbol" ? [[x[codeword.symbol], y[codeword.symbol]]] : codeword.pinches;
      traces.splice(-1, 1, { ...activeTrace, x: points.map(([x]) => x), y: points.map(([, y]) => y) });
    }
    const json = JSON.stringify([traces, figure.layout]);
    if (container.renderedJson === json) return;
    const [data, layout] = JSON.parse(json); // a deep copy, since Plotly mutates its arguments
    const axisDefaults = { fixedrange: true, automargin: true, zeroline: false, gridcolor: "#8883" };
    for (const axis of ["xaxis", "yaxis"]) layout[axis] = { ...axisDefaults, ...layout[axis] };
    const layoutDefaults = {
      margin: { l: 4, r: 8, t: 8, b: 4 },
      font: { size: 11, color: "#222" },
      legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom" },
      showlegend: false,
      paper_bgcolor: "#fff0",
      plot_bgcolor: "#fff0",
    };
    container.setAttribute("role", "img");
    container.setAttribute("aria-label", figure.alt);
    Plotly.react(container, data, { ...layoutDefaults, ...layout }, { displayModeBar: false }).catch(showError);
    container.renderedJson = json;
    resizeObserver.observe(container);
  }

  return (nextViews, adjustments = []) => {
    views = nextViews;
    adjustmentLine.textContent = adjustments
      .map(([label, previous, value]) => `${label} had to move from ${previous} to ${value}, to keep the setting valid.`)
      .join(" ");
    render();
  };
}
