//go:build browser

package browser

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/ringvault/ringvault/internal/test/procring"
)

func TestMain(m *testing.M) { procring.Main(m) }

type tab struct {
	t         *testing.T
	ctx       context.Context
	ring      *procring.Ring
	downloads string
}

func open(t *testing.T, ring *procring.Ring, url string) tab {
	t.Helper()
	options := slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.DisableGPU, chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.WSURLReadTimeout(time.Minute),
	})
	b := tab{t: t, ring: ring, downloads: t.TempDir()}
	ctx, giveUp := context.WithTimeout(context.Background(), 5*time.Minute)
	t.Cleanup(giveUp)
	ctx, quit := chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(quit)
	b.ctx, _ = chromedp.NewContext(ctx) // quit ends it
	b.do(chromedp.Navigate(url))
	_, err := chromedp.Call(b.ctx, browser.SetDownloadBehavior, browser.SetDownloadBehaviorParams{Behavior: browser.SetDownloadBehaviorBehaviorAllow, DownloadPath: b.downloads})
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func (b tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

// await waits until the script's expression is true.
func (b tab) await(what, expression string) {
	b.t.Helper()
	b.ring.Await(what, func() error {
		text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](fmt.Sprintf(`(%s) ? "" : "the page says:\n" + document.body.innerText`, expression)))
		if err == nil && text != "" {
			err = fmt.Errorf("%s is false; %s", expression, text)
		}
		return err
	})
}

// sees waits until an element that the selector matches has the text.
func (b tab) sees(selector, text string) {
	b.t.Helper()
	b.await(fmt.Sprintf("%s shows %q", selector, text), fmt.Sprintf(`[...document.querySelectorAll(%q)].some(e => e.textContent.includes(%q))`, selector, text))
}

// follow uses the keyboard on the link whose text or label is name.
func (b tab) follow(name string) {
	b.t.Helper()
	b.await(fmt.Sprintf("the link %q has the focus", name),
		fmt.Sprintf(`[...document.links].some(a => (a.ariaLabel ?? a.textContent) === %q && (a.focus(), document.activeElement === a))`, name))
	b.do(chromedp.KeyEvent(kb.Enter))
}

// downloaded takes the one finished download that matches the pattern.
func (b tab) downloaded(pattern string) (data []byte) {
	b.t.Helper()
	b.ring.Await(pattern+" is downloaded", func() error {
		files, err := filepath.Glob(filepath.Join(b.downloads, "*"))
		if err != nil {
			return err
		}
		if len(files) == 1 {
			if done, _ := filepath.Match(pattern, filepath.Base(files[0])); done {
				if data, err = os.ReadFile(files[0]); err != nil {
					return err
				}
				return os.Remove(files[0])
			}
		}
		return fmt.Errorf("the downloads are %q", files)
	})
	return data
}
