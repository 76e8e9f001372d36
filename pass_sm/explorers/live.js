// Binds the renderer to a live explorer. anywidget stops updating a widget that takes 2 s to start,
// so this widget's model never changes: the views arrive as JSON in a hidden sibling HTML widget.
const WAITING_VIEW = {
  text: "Waiting for the kernel. Another cell may be running. After a restart, choose Run → Run All Cells.",
  pending: true,
};
const KERNEL_TIMEOUT_MS = 400;

async function loadPlotly(source) {
  const url = URL.createObjectURL(new Blob([source], { type: "text/javascript" }));
  try {
    await import(url);
    return globalThis.Plotly;
  } finally {
    URL.revokeObjectURL(url);
  }
}

// Returns a control's displayed value, in the format of Python's format_readout.
function getReadout(control) {
  const checkbox = control.querySelector("input[type=checkbox]");
  if (checkbox) return checkbox.checked ? "True" : "False";
  return control.querySelector(".widget-readout")?.textContent;
}

// Renders each new payload. If the controls differ from the payload's readouts for longer than
// KERNEL_TIMEOUT_MS, the kernel has not received their change, and WAITING_VIEW is rendered.
function observeViews(root, render) {
  let renderedPayload;
  let timer;
  const updateViews = () => {
    clearTimeout(timer);
    const payload = root.querySelector(".views data")?.textContent;
    if (!payload) return;
    const { views, readouts, adjustments } = JSON.parse(payload);
    if (renderedPayload !== payload) render(views, adjustments);
    renderedPayload = payload;
    const displayedReadouts = [...root.querySelectorAll(".sliders > *")].map(getReadout);
    if (displayedReadouts.every((readout, index) => !readout || readout === readouts[index])) return;
    timer = setTimeout(() => {
      renderedPayload = null;
      render(views.map(() => WAITING_VIEW));
    }, KERNEL_TIMEOUT_MS);
  };
  const observer = new MutationObserver(updateViews);
  for (const element of root.querySelectorAll(".sliders, .views")) {
    observer.observe(element, { childList: true, subtree: true, characterData: true });
  }
  root.querySelector(".sliders").addEventListener("change", updateViews);
  updateViews();
}

export default {
  render({ model, el }) {
    const showError = (error) => {
      delete globalThis.passSmPlotly; // so that running the cell again retries the load
      el.replaceChildren(createPassSmError(error));
    };
    el.textContent = "Loading the plots…";
    globalThis.passSmPlotly ??= loadPlotly(model.get("plotly"));
    const plotlyPromise = globalThis.passSmPlotly;
    // `el` is attached to the document later, which changes its size.
    const attachObserver = new ResizeObserver(() => {
      const root = el.closest(".pass-sm");
      if (!root) return;
      attachObserver.disconnect();
      plotlyPromise.then((plotly) => observeViews(root, createPassSmRenderer(el, plotly))).catch(showError);
    });
    attachObserver.observe(el);
    return () => attachObserver.disconnect();
  },
};
