// A lesson's controls, with no kernel: each position has its own picture and sentence.
document.addEventListener("DOMContentLoaded", () => {
  for (const box of document.querySelectorAll(".explorer")) {
    const { views, labels, start } = JSON.parse(box.dataset.explorer);
    const fields = [...box.querySelectorAll("input, select")];
    const read = (field) => Number(field.type === "checkbox" ? field.checked : field.value);
    const [image, sentence] = [box.querySelector("img"), box.querySelector("p")];

    const draw = (moved) => {
      if (!views[fields.map(read).join("-")]) {
        fields.forEach((field, i) => {
          if (field !== moved) field[field.type === "checkbox" ? "checked" : "value"] = start[i];
        });
      }
      const [source, words] = views[fields.map(read).join("-")];
      image.hidden = !source;
      if (source) image.src = source;
      image.alt = sentence.textContent = words;
      fields.forEach((field, i) => {
        if (field.type !== "range") return;
        field.nextElementSibling.value = labels[i][read(field)];
        field.setAttribute("aria-valuetext", labels[i][read(field)]);
      });
    };
    for (const field of fields) field.addEventListener("input", () => draw(field));
    window.addEventListener("pageshow", () => draw(fields[0])); // a browser may restore the controls

    // Fetch the other pictures as the reader comes near, so that a drag never waits.
    const fetchAll = () => {
      box.pictures ??= Object.values(views)
        .filter(([source]) => source)
        .map(([src]) => Object.assign(new Image(), { src }));
    };
    for (const event of ["pointerenter", "focusin"]) box.addEventListener(event, fetchAll);
  }
});
