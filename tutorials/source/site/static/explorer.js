// A lesson's controls, with no kernel: each position has its own picture and sentence.
document.addEventListener("DOMContentLoaded", () => {
  for (const box of document.querySelectorAll(".explorer")) {
    const { views, labels, start } = JSON.parse(box.dataset.explorer);
    const fields = [...box.querySelectorAll("input, select")];
    const read = (field) => Number(field.type === "checkbox" ? field.checked : field.value);
    const [narrow, image, sentence] = ["source", "img", "p"].map((tag) => box.querySelector(tag));
    const drawn = Object.keys(views).map((key) => key.split("-").map(Number));

    // Not every position is drawn. Take the one that keeps the moved control and most of the
    // others, and has the rest where they start.
    const nearest = (moved) => {
      const wanted = fields.map(read);
      const keeps = (position) => position.filter((at, i) => at === wanted[i]).length;
      return drawn
        .filter((position) => position[moved] === wanted[moved])
        .filter((position) => position.every((at, i) => at === wanted[i] || at === start[i]))
        .reduce((best, position) => (keeps(position) > keeps(best) ? position : best));
    };

    const draw = (moved) => {
      const position = nearest(fields.indexOf(moved));
      fields.forEach((field, i) => {
        field[field.type === "checkbox" ? "checked" : "value"] = position[i];
      });
      const [wideSource, narrowSource, words] = views[position.join("-")];
      image.hidden = !wideSource;
      if (wideSource) [image.src, narrow.srcset] = [wideSource, narrowSource];
      sentence.innerHTML = words; // escaped when the site was built
      image.alt = sentence.textContent;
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
        .map((view) => view[Number(matchMedia(narrow.media).matches)])
        .filter(Boolean)
        .map((src) => Object.assign(new Image(), { src }));
    };
    for (const event of ["pointerenter", "focusin"]) box.addEventListener(event, fetchAll);
  }
});
