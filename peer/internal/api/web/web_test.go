package web

import (
	"fmt"
	"mime"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/ringvault/ringvault/client"
)

func TestEverythingPrivateNeedsTheTokenAndIsReadOnly(t *testing.T) {
	s := serve(t, fake{peers: 3, chunks: 1})
	bearer := func(token string) func(*http.Request) {
		return func(r *http.Request) { r.Header.Set("Authorization", "Bearer "+token) }
	}
	for _, path := range []string{"", "metrics", "api/overview", "api/history", "api/folder", "api/spread", "download"} {
		got := fmt.Sprint(
			s.ask("GET", path).status, s.ask("GET", path+"?token=TOKENx").status, s.ask("GET", path+"?key=", bearer("wrong")).status,
			s.ask("GET", path+"?token=TOKEN").status, s.ask("GET", path, bearer(s.listener.token)).status, s.ask("POST", path+"?token=TOKEN").status)
		if want := "401 401 401 200 200 405"; got != want {
			t.Errorf("/%s: got %s, want %s", path, got, want)
		}
	}
}

func TestHostHeader(t *testing.T) {
	s := serve(t, fake{})
	for host, want := range map[string]int{
		"localhost:9": 200, "LOCALHOST": 200, "127.0.0.1": 200, "[::1]:9": 200, "[::1]": 200,
		"other.example": 403, "localhost.example:9": 403, "127.0.0.1.example": 403, "192.0.2.1": 403,
	} {
		if got := s.ask("GET", "?token=TOKEN", func(r *http.Request) { r.Host = host }).status; got != want {
			t.Errorf("Host %s: got %d, want %d", host, got, want)
		}
	}
}

func TestListen(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, tokenFile)
	token := func() string {
		listener, err := Listen(":0", dir)
		if err != nil {
			t.Fatal(err)
		}
		if !listener.Loopback() {
			t.Error("an address without a host is open to the network")
		}
		if _, err := Listen(listener.bound().String(), dir); err == nil || !strings.Contains(client.AsError(err).Hint, "--web") {
			t.Errorf("a port in use gives %v", err)
		}
		if err := listener.Close(); err != nil {
			t.Fatal(err)
		}
		return listener.token
	}
	first := token()
	if token() != first {
		t.Error("the token changed with a restart")
	}
	if info, err := os.Stat(file); err != nil || runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
		t.Errorf("the token's file: %v, %v", info, err)
	}
	if err := os.WriteFile(file, []byte("\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if next := token(); next == first || !tokenSyntax.MatchString(next) {
		t.Errorf("an empty token was replaced by %q", next)
	}
}

func TestAnyNameDownloadsAsAnInertAttachment(t *testing.T) {
	names := []string{"<script>.html", "a\"b\r\nSet-Cookie: x", "latin\xe9", "a&b=c#d+%41", "résumé"}
	s := serve(t, fake{names: names})
	entries := decode[folderView](s, "api/folder?snapshot=new&path="+root).Entries
	for i, name := range names {
		link := entries[i].Link
		r := s.ask("GET", link)
		if entries[i].Name != client.Path(name).String() || r.body != content+name || strings.Contains(link, s.listener.token) {
			t.Errorf("%q is listed as %+v, and gives %q", name, entries[i], r.body)
		}
		if h := r.header; h.Get("Content-Type") != "application/octet-stream" || h.Get("X-Content-Type-Options") != "nosniff" ||
			!strings.Contains(h.Get("Content-Security-Policy"), "sandbox") || h.Get("Content-Disposition") != disposition(name) {
			t.Errorf("%q has the headers %v", name, h)
		}
		if got := s.ask("GET", strings.Replace(link, "snapshot=new", "snapshot=old", 1)).status; got != http.StatusUnauthorized {
			t.Errorf("the key of one download opens another: %d", got)
		}
	}
}

func TestDownloadsThatFailDoNotLookWhole(t *testing.T) {
	s := serve(t, fake{})
	if r := s.ask("GET", "download?token=TOKEN&path=/gone"); r.status != http.StatusNotFound || r.header.Get("Content-Disposition") != "" {
		t.Errorf("a missing file gives %+v", r)
	}
	if r := s.ask("GET", "download?token=TOKEN&path=/cut"); r.cut == nil {
		t.Error("a download that broke off ended well")
	}
	if r := s.ask("GET", "download?token=TOKEN&path=/empty"); r.cut != nil || r.header.Get("Content-Disposition") == "" {
		t.Errorf("an empty file gives %+v", r)
	}
}

func FuzzDisposition(f *testing.F) {
	for _, name := range []string{"plain.txt", "a\"b\r\n;c", "\xff\u202e", "../x", "日本語 %41'"} {
		f.Add(name)
	}
	shape := regexp.MustCompile(`^attachment; filename="[\w.-]*"; filename\*=UTF-8''[\w.%-]*$`)
	f.Fuzz(func(t *testing.T, name string) {
		header := disposition("n" + name)
		_, params, err := mime.ParseMediaType(header)
		got := params["filename"]
		if err != nil || !shape.MatchString(header) || !utf8.ValidString(got) || strings.ContainsFunc(got, unicode.IsControl) || strings.ContainsAny(got, `/\`) {
			t.Fatalf("%q gives %q: %v", name, header, err)
		}
		if client.Path(name).String() == name && !strings.ContainsAny(name, "/\\\ufffd") && got != "n"+name {
			t.Fatalf("%q comes back as %q", name, got)
		}
	})
}

func TestLongFoldersComeInPages(t *testing.T) {
	var f fake
	for i := range pageSize + 1 {
		f.names = append(f.names, fmt.Sprint(i))
	}
	s := serve(t, f)
	first := decode[folderView](s, "api/folder?path="+root+"/a/b")
	last := decode[folderView](s, fmt.Sprintf("api/folder?path=%s&skip=%d", root, pageSize))
	if len(first.Entries) != pageSize || !first.More || len(last.Entries) != 1 || last.More || last.Entries[0].Name != fmt.Sprint(pageSize) {
		t.Errorf("the pages have %d entries and %+v", len(first.Entries), last)
	}
	if len(first.Trail) != 3 || first.Trail[0].Name != "secret-name" || first.Trail[2].Name != "b" {
		t.Errorf("the trail is %v", first.Trail)
	}
	if got := s.ask("GET", "api/folder?token=TOKEN&skip=-1").status; got != http.StatusBadRequest {
		t.Errorf("a negative skip gives %d", got)
	}
}

func TestTheOverviewStaysSmall(t *testing.T) {
	body := serve(t, fake{peers: 100, chunks: 250_000}).ask("GET", "api/overview?token=TOKEN").body
	t.Logf("%d bytes", len(body))
	if len(body) > 40_000 || !strings.Contains(body, `"healthy":250000`) || strings.Contains(body, "password") {
		t.Errorf("the overview has %d bytes: %.500s", len(body), body)
	}
}

func TestMetricsNameNoFileOrMember(t *testing.T) {
	body := serve(t, fake{peers: 4, chunks: 7}).ask("GET", "metrics?token=TOKEN").body
	for _, want := range []string{
		`ringvault_chunks{health="healthy"} 7`, `ringvault_verdict{level="safe"} 1`, `ringvault_members{status="up"} 4`,
		"ringvault_spare_peers 2", "ringvault_last_backup_timestamp_seconds 1e+09", "ringvault_capacity_bytes +Inf",
	} {
		if !strings.Contains(body, "\n"+want+"\n") {
			t.Errorf("the metrics lack %s", want)
		}
	}
	for line := range strings.Lines(body) {
		if !strings.HasPrefix(line, "#") && !strings.HasPrefix(line, "ringvault_") || strings.Contains(line, "secret-name") || strings.Contains(line, "peer1") {
			t.Errorf("the metrics have the line %q", line)
		}
	}
}
