package web

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ringvault/ringvault/client"
	"github.com/ringvault/ringvault/internal/home"
)

const tokenFile = "web-token"

var tokenSyntax = regexp.MustCompile(`^[A-Za-z0-9_-]{22,200}$`)

// Listener is the page's open port. It owns the token, and decides which requests and host names are served.
type Listener struct {
	tcp   *net.TCPListener
	token string
	// names are the host names by which the page may be asked for.
	names []string
}

// Listen opens address, on loopback if it has no host. The token is kept in dir.
func Listen(address, dir string) (*Listener, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, &client.Error{Code: client.Usage, Message: fmt.Sprintf("%q is no address for the web page: %v", address, err), Hint: "give HOST:PORT or :PORT"}
	}
	if host == "" {
		host = "127.0.0.1"
	}
	l := &Listener{names: []string{"localhost", strings.ToLower(host)}}
	if l.token, err = loadToken(filepath.Join(dir, tokenFile)); err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, &client.Error{Message: fmt.Sprintf("cannot serve the web page: %v", err), Hint: "choose another address with --web, or turn the page off with --web ''"}
	}
	l.tcp = listener.(*net.TCPListener)
	if machine, err := os.Hostname(); err == nil && !l.Loopback() {
		l.names = append(l.names, strings.ToLower(machine))
	}
	return l, nil
}

// loadToken reads the token. It replaces one that is missing or damaged, since an empty one would let everybody in.
func loadToken(path string) (string, error) {
	text, err := home.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", fmt.Errorf("cannot read the web page's token: %w", err)
	}
	if token := strings.TrimSpace(string(text)); tokenSyntax.MatchString(token) {
		return token, nil
	}
	token := rand.Text()
	return token, home.WriteFile(path, []byte(token+"\n"))
}

func (l *Listener) bound() *net.TCPAddr { return l.tcp.Addr().(*net.TCPAddr) }

// Port is the port that was opened.
func (l *Listener) Port() int { return l.bound().Port }

// Loopback reports whether only this machine can reach the page.
func (l *Listener) Loopback() bool { return l.bound().IP.IsLoopback() }

// URL leads to the page from this machine. It holds the token, and so belongs in no log.
func (l *Listener) URL() string {
	host := l.bound().IP.String()
	if l.bound().IP.IsUnspecified() {
		host = "127.0.0.1"
	}
	return "http://" + net.JoinHostPort(host, strconv.Itoa(l.Port())) + "/?token=" + l.token
}

// Close closes the port, unless Serve has done so.
func (l *Listener) Close() error {
	if err := l.tcp.Close(); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}

// knownHost defeats DNS rebinding, which needs a name that the other site controls. Any port is accepted, so that the
// page works through a tunnel.
func (l *Listener) knownHost(header string) bool {
	host, _, err := net.SplitHostPort(header)
	if err != nil {
		host = strings.TrimSuffix(strings.TrimPrefix(header, "["), "]")
	}
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.IsLoopback() || !l.Loopback()
	}
	return slices.Contains(l.names, strings.ToLower(host))
}

// hasToken checks the request's token. It accepts no cookie, which a browser would send to every port of this host.
func (l *Listener) hasToken(r *http.Request) bool {
	given := r.URL.Query().Get("token")
	if scheme, bearer, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		given = bearer
	}
	return hmac.Equal([]byte(given), []byte(l.token))
}

// key gives the secret that authorises one download. Links hold it in place of the token, because browsers record where
// a file came from, some in the file's own attributes.
func (l *Listener) key(sel client.Selection) string {
	mac := hmac.New(sha256.New, []byte(l.token))
	mac.Write(fmt.Appendf(nil, "%q %q", string(sel.Snapshot), string(sel.Path)))
	return hex.EncodeToString(mac.Sum(nil)[:16])
}

func (l *Listener) hasKey(r *http.Request) bool {
	return hmac.Equal([]byte(r.URL.Query().Get("key")), []byte(l.key(selection(r))))
}
