package settings

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/ringvault/ringvault/client"
)

// Key is one setting, as the file and the flags of START know it.
type Key struct {
	// Name is its key in the file.
	Name string
	// Value is the word for its value in help. It is empty for a switch.
	Value string
	// About describes it in a line.
	About string
	// Set parses text into the setting's field of o.
	Set func(o *Overrides, text string) error

	defaultValue string
	text         func(*Overrides) (string, bool)
	apply        func(*Overrides, *Settings)
}

// Keys lists every setting.
var Keys = []Key{
	newKey("listen", "HOST:PORT", "the UDP address to listen on; if empty, a free port on loopback",
		func(o *Overrides, s *Settings) (**string, *string) { return &o.Listen, &s.Listen }, parseAddress),
	newKey("advertise", "HOST:PORT", "the address at which others reach this peer; if empty, the one it listens on",
		func(o *Overrides, s *Settings) (**string, *string) { return &o.Advertise, &s.Advertise }, parseAdvertised),
	newKey("zone", "NAME", "the building or site of this peer; copies are spread over zones",
		func(o *Overrides, s *Settings) (**string, *string) { return &o.Zone, &s.Zone }, parseZone),
	newKey("web", "HOST:PORT", "the TCP address of the peer's web page; if empty, there is none",
		func(o *Overrides, s *Settings) (**string, *string) { return &o.Web, &s.Web }, parseAddress),
	newKey("capacity", "SIZE", "the space lent to others, such as 500GB, 0 or unlimited",
		func(o *Overrides, s *Settings) (**client.Size, *client.Size) { return &o.Capacity, &s.Capacity }, client.ParseSize),
	newKey("limit_upload", "SIZE", "the most that backup and repair send in a second, such as 2MB; 0 for no limit",
		func(o *Overrides, s *Settings) (**client.Size, *client.Size) { return &o.LimitUpload, &s.LimitUpload }, parseRate),
	newKey("reserve", "SIZE", "the disk space to leave free whatever the capacity; 0 lets the peer choose",
		func(o *Overrides, s *Settings) (**client.Size, *client.Size) { return &o.Reserve, &s.Reserve }, parseReserve),
	newKey("repair_after", "DURATION", "how long a holder may be away before its copies are replaced",
		func(o *Overrides, s *Settings) (**time.Duration, *time.Duration) {
			return &o.RepairAfter, &s.RepairAfter
		}, ParseDuration),
	newKey("client_only", "", "take no place on the ring and store nothing, so that no port need be open",
		func(o *Overrides, s *Settings) (**bool, *bool) { return &o.ClientOnly, &s.ClientOnly }, parseSwitch),
	newKey("log_level", "LEVEL", "how much to log: debug, info, warn or error",
		func(o *Overrides, s *Settings) (**slog.Level, *slog.Level) { return &o.LogLevel, &s.LogLevel }, parseLevel),
}

// newKey makes the Key of a setting of type T. fields returns the setting's field in each of the
// two structs.
func newKey[T any](name, value, about string, fields func(*Overrides, *Settings) (**T, *T), parse func(string) (T, error)) Key {
	defaults := Default()
	_, defaultValue := fields(&Overrides{}, &defaults)
	return Key{
		Name: name, Value: value, About: about, defaultValue: fmt.Sprint(*defaultValue),
		Set: func(o *Overrides, text string) error {
			parsed, err := parse(strings.TrimSpace(text))
			if err == nil {
				override, _ := fields(o, &Settings{})
				*override = &parsed
			}
			return err
		},
		text: func(o *Overrides) (string, bool) {
			if override, _ := fields(o, &Settings{}); *override != nil {
				return fmt.Sprint(**override), true
			}
			return "", false
		},
		apply: func(o *Overrides, s *Settings) {
			if override, setting := fields(o, s); *override != nil {
				*setting = **override
			}
		},
	}
}

// Flag is the name of the setting's flag, without dashes in front.
func (k Key) Flag() string { return strings.ReplaceAll(k.Name, "_", "-") }

func parseAddress(text string) (string, error) {
	if text == "" {
		return "", nil
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil || !isPlain(host) || strings.ContainsAny(host, " /") {
		return "", fmt.Errorf("%q is not an address such as 192.0.2.1:4170, [2001:db8::1]:4170 or host.example:4170", text)
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", fmt.Errorf("the port of %q is not a number from 0 to 65535", text)
	}
	return text, nil
}

// parseAdvertised also takes a host alone, for the port that the peer listens on.
func parseAdvertised(text string) (string, error) {
	if _, err := parseAddress(net.JoinHostPort(text, "0")); err == nil && (net.ParseIP(text) != nil || !strings.Contains(text, ":")) {
		return text, nil
	}
	return parseAddress(text)
}

const maxZone = 63

func parseZone(text string) (string, error) {
	if len(text) > maxZone || !isPlain(text) {
		return "", fmt.Errorf("%q is not a zone's name: that is printable text of at most %d bytes", text, maxZone)
	}
	return text, nil
}

func isPlain(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r == unicode.ReplacementChar || !unicode.IsPrint(r) })
}

func parseRate(text string) (client.Size, error) {
	rate, err := client.ParseSize(strings.TrimSuffix(text, "/s"))
	return max(rate, 0), err
}

func parseReserve(text string) (client.Size, error) {
	size, err := client.ParseSize(text)
	if size == client.Unlimited {
		return 0, errors.New("a reserve cannot be unlimited; to lend no space, set the capacity to 0")
	}
	return size, err
}

func parseSwitch(text string) (bool, error) {
	on, err := strconv.ParseBool(text)
	if err != nil {
		return false, fmt.Errorf("%q is neither true nor false", text)
	}
	return on, nil
}

func parseLevel(text string) (slog.Level, error) {
	var level slog.Level
	if err := level.UnmarshalText([]byte(text)); err != nil {
		return 0, fmt.Errorf("%q is not one of debug, info, warn and error", text)
	}
	return level, nil
}
