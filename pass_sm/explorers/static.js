// Binds the native inputs of a rendered page to its precomputed views. See static.build_payload.
document.addEventListener("DOMContentLoaded", () => {
  for (const root of document.querySelectorAll(".pass-sm-static")) {
    const { readouts, states, parts } = JSON.parse(root.querySelector("script").textContent);
    const inputs = [...root.querySelectorAll(".sliders input")];
    const render = createPassSmRenderer(root.querySelector(".canvas"), globalThis.Plotly);
    // A drag fires many events, so adjustments are relative to the state before the first of them.
    let lastChangedIndex;
    let previousReadouts;
    const getPosition = (input) => Number(input.type === "range" ? input.value : input.checked);
    const getState = () =>
      states[inputs.reduce((index, input) => index * readouts[input.name].length + getPosition(input), 0)];
    const unpackFigure = ({ data, layout, ...figure }) => {
      return { ...figure, data: data.map((index) => parts[index]), layout: parts[layout] };
    };

    const setInputs = (stateIndex) => {
      for (const input of [...inputs].reverse()) {
        const positionCount = readouts[input.name].length;
        input[input.type === "range" ? "value" : "checked"] = stateIndex % positionCount;
        stateIndex = Math.floor(stateIndex / positionCount);
      }
    };
    const getReadout = (input) => readouts[input.name][getPosition(input)];

    const updateViews = (changedInputIndex) => {
      const requestedReadouts = inputs.map(getReadout);
      // An invalid state has no views. It has the index of a valid state for each input.
      const redirects = getState().to;
      if (redirects) setInputs(redirects[changedInputIndex]);
      if (changedInputIndex !== lastChangedIndex) previousReadouts = requestedReadouts;
      lastChangedIndex = changedInputIndex;
      const adjustments = [];
      for (const [index, input] of inputs.entries()) {
        if (input.type !== "range") continue;
        const readout = getReadout(input);
        input.nextElementSibling.textContent = readout;
        input.setAttribute("aria-valuetext", readout);
        if (index !== changedInputIndex && readout !== previousReadouts[index]) {
          adjustments.push([input.dataset.label, previousReadouts[index], readout]);
        }
      }
      const views = getState().map((index) => ({ ...parts[index], figures: parts[index].figures.map(unpackFigure) }));
      render(views, adjustments);
    };

    inputs.forEach((input, index) => input.addEventListener("input", () => updateViews(index)));
    updateViews(0);
  }
});
