package plural

import "testing"

func TestList(t *testing.T) {
	names := []string{"a", "b", "c", "d", "e"}
	for n, want := range []string{"", "a", "a and b", "a, b and c", "a, b and 2 others", "a, b and 3 others"} {
		if got := List(names[:n], 3); got != want {
			t.Errorf("%d names give %q, want %q", n, got, want)
		}
	}
}
