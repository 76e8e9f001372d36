// Rank a section whose heading equals the query first. Sphinx would rank API names above it.
addEventListener("DOMContentLoaded", () => {
  const EXACT_HEADING_BONUS = 100;
  const query = new URLSearchParams(location.search).get("q")?.trim().toLowerCase();
  Scorer.score = ([, title, , description, score]) => {
    const heading = title.split(" > ").at(-1).toLowerCase();
    return heading === query && !description ? score + EXACT_HEADING_BONUS : score;
  };
});
