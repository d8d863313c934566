const body = document.querySelector("tbody"), headings = [...document.querySelectorAll("thead th")];
const rows = [...body.rows], texts = rows.map(row => [...row.children].map(cell => cell.textContent).join(" ").toLowerCase());
const search = document.getElementById("search");

search.oninput = () => {
  const words = search.value.toLowerCase().split(/\s+/);
  rows.forEach((row, i) => { row.hidden = !words.every(word => texts[i].includes(word)); });
  const found = rows.filter(row => !row.hidden).length;
  document.getElementById("found").value = search.value.trim() ? `${found} of ${rows.length}` : "";
};

// Numbers sort by value, verdicts by how grave they are, and empty cells always come last.
function sortKeys(column) {
  if (column === 1) return rows.map((_, i) => i);
  const cells = rows.map(row => row.children[column]?.matches(".why") ? "" : row.children[column]?.textContent.trim() ?? "");
  const numbers = cells.map(text => text ? Number(text.split(" ± ")[0].replace("−", "-").replace(",", ".")) : "");
  return numbers.some(Number.isNaN) ? cells : numbers;
}

headings.slice(0, -1).forEach((heading, column) => {
  heading.onclick = () => {
    const sign = heading.ariaSort === "ascending" ? -1 : 1, keys = sortKeys(column);
    const {compare} = new Intl.Collator(undefined, {numeric: true});
    const order = (a, b) => a === "" || b === "" ? (a === "") - (b === "") : sign * (typeof a === "number" ? a - b : compare(a, b));
    for (const other of headings) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    body.replaceChildren();  // at once, which is far quicker than row by row
    body.append(...[...rows.keys()].sort((a, b) => order(keys[a], keys[b])).map(i => rows[i]));
  };
});
