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

// Door is the page's open port, and the rules for who may come in.
type Door struct {
	listener *net.TCPListener
	token    string
	// names are the host names by which the page may be asked for.
	names []string
}

// Listen opens address, on loopback if it has no host. The token is kept in dir.
func Listen(address, dir string) (*Door, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, &client.Error{Code: client.Usage, Message: fmt.Sprintf("%q is no address for the web page: %v", address, err), Hint: "give HOST:PORT or :PORT"}
	}
	if host == "" {
		host = "127.0.0.1"
	}
	d := &Door{names: []string{"localhost", strings.ToLower(host)}}
	if d.token, err = loadToken(filepath.Join(dir, tokenFile)); err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, &client.Error{Message: fmt.Sprintf("cannot serve the web page: %v", err), Hint: "choose another address with --web, or turn the page off with --web ''"}
	}
	d.listener = listener.(*net.TCPListener)
	if machine, err := os.Hostname(); err == nil && !d.Loopback() {
		d.names = append(d.names, strings.ToLower(machine))
	}
	return d, nil
}

// loadToken replaces a token that is missing or damaged: an empty one would let everybody in.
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

func (d *Door) bound() *net.TCPAddr { return d.listener.Addr().(*net.TCPAddr) }

// Port is the port that was opened.
func (d *Door) Port() int { return d.bound().Port }

// Loopback reports whether only this machine can reach the page.
func (d *Door) Loopback() bool { return d.bound().IP.IsLoopback() }

// URL leads to the page from this machine. It holds the token, and so belongs in no log.
func (d *Door) URL() string {
	host := d.bound().IP.String()
	if d.bound().IP.IsUnspecified() {
		host = "127.0.0.1"
	}
	return "http://" + net.JoinHostPort(host, strconv.Itoa(d.Port())) + "/?token=" + d.token
}

// Close closes the port, unless Serve has done so.
func (d *Door) Close() error {
	if err := d.listener.Close(); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}

// knownHost defeats DNS rebinding, which needs a name that the other site controls.
// Any port is accepted, so that the page works through a tunnel.
func (d *Door) knownHost(header string) bool {
	host, _, err := net.SplitHostPort(header)
	if err != nil {
		host = strings.TrimSuffix(strings.TrimPrefix(header, "["), "]")
	}
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.IsLoopback() || !d.Loopback()
	}
	return slices.Contains(d.names, strings.ToLower(host))
}

// hasToken looks at no cookie: a browser would send that to every other port of this host.
func (d *Door) hasToken(r *http.Request) bool {
	given := r.URL.Query().Get("token")
	if scheme, bearer, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		given = bearer
	}
	return hmac.Equal([]byte(given), []byte(d.token))
}

// key opens one download. Links hold it in place of the token, because browsers
// record where a file came from, some in the file's own attributes.
func (d *Door) key(sel client.Selection) string {
	mac := hmac.New(sha256.New, []byte(d.token))
	mac.Write(fmt.Appendf(nil, "%q %q", string(sel.Snapshot), string(sel.Path)))
	return hex.EncodeToString(mac.Sum(nil)[:16])
}

func (d *Door) hasKey(r *http.Request) bool {
	return hmac.Equal([]byte(r.URL.Query().Get("key")), []byte(d.key(selection(r))))
}
