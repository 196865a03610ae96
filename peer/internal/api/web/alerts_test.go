package web

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/peer/internal/status"
)

func readShipped(t *testing.T, file string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("..", "..", "..", "..", file))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// groups gives the first group of each match.
func groups(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

// promtool runs the cases of alerts_test.yml. This test ties them to the rules, and to what a peer exports.
func TestEveryAlertHasACaseMadeOfRealMetrics(t *testing.T) {
	exported := serve(t, fake{peers: 4, chunks: 7}).ask("GET", "metrics?token=TOKEN").body
	rules, cases := readShipped(t, "packaging/alerts.yml"), readShipped(t, "packaging/alerts_test.yml")
	alerts, fired := groups(`- alert: (\w+)`, rules), groups(`alertname: (\w+)\s+eval_time: \w+\s+exp_alerts:\s+- `, cases)
	if slices.Sort(alerts); len(alerts) == 0 || !slices.Equal(alerts, slices.Compact(slices.Sorted(slices.Values(fired)))) {
		t.Errorf("the alerts are %v, and the cases fire %v", alerts, fired)
	}
	for _, series := range groups(`series: '(ringvault_.*?)'`, cases) {
		// Prometheus adds the instance.
		bare := strings.TrimSuffix(regexp.MustCompile(`instance="\w+",?`).ReplaceAllString(series, ""), "{}")
		if !strings.Contains(exported, "\n"+bare+" ") {
			t.Errorf("a case uses %s, which no peer exports", bare)
		}
	}
	for _, name := range groups(`(ringvault_\w+)`, rules+readShipped(t, "docs/web.md")+readShipped(t, "docs/problems.md")) {
		if !strings.Contains(exported, "# TYPE "+name+" ") {
			t.Errorf("the rules or the manual name %s, which is no metric", name)
		}
	}
}

func TestEveryKindHasOneAlertAndARowInTheManual(t *testing.T) {
	rules, manual := readShipped(t, "packaging/alerts.yml"), readShipped(t, "docs/problems.md")
	alerts := map[client.Kind]int{}
	for _, selector := range regexp.MustCompile(`ringvault_problems\{kind(=|=~|!~)"(.*?)"\}`).FindAllStringSubmatch(rules, -1) {
		named := strings.Split(selector[2], "|")
		for _, name := range named {
			if !slices.Contains(status.Kinds(), client.Kind(name)) {
				t.Errorf("a rule names %q, which is no kind", name)
			}
		}
		for _, kind := range status.Kinds() {
			if slices.Contains(named, string(kind)) != (selector[1] == "!~") {
				alerts[kind]++
			}
		}
	}
	for _, kind := range status.Kinds() {
		if alerts[kind] != 1 {
			t.Errorf("%d alerts fire for %s", alerts[kind], kind)
		}
		if row := "| `" + string(kind) + "` | " + string(status.SeverityOf(kind)) + " |"; !strings.Contains(manual, row) {
			t.Errorf("docs/problems.md lacks the row %q", row)
		}
	}
}
