// What the reader has chosen lives in the address's fragment, so that Back and bookmarks work.

export const choice = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

export const linkTo = (chosen) => `#${new URLSearchParams(Object.entries(chosen).filter(([, value]) => value))}`;
