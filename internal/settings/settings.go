// Package settings keeps a peer's settings in a commented TOML file in its folder, and applies the
// flags of START on top of them. [Keys] describes each setting once, for the file, the flags and
// the help.
package settings

import (
	"log/slog"
	"time"

	"github.com/ringvault/ringvault/client"
)

// Settings are what a user can choose about a peer. Keys describes each.
type Settings struct {
	Listen      string
	Advertise   string
	Zone        string
	Web         string
	Capacity    client.Size
	LimitUpload client.Size
	Reserve     client.Size
	RepairAfter time.Duration
	ClientOnly  bool
	LogLevel    slog.Level
}

// Default gives the settings of a peer that has no file and no flags.
func Default() Settings {
	return Settings{Capacity: client.Unlimited, RepairAfter: 30 * time.Second, LogLevel: slog.LevelInfo}
}

// Overrides change the settings for which they are not nil. Other modules reach the fields through
// peer.Options, so they are public API and must not change.
type Overrides struct {
	Listen      *string
	Advertise   *string
	Zone        *string
	Web         *string
	Capacity    *client.Size
	LimitUpload *client.Size
	Reserve     *client.Size
	RepairAfter *time.Duration
	ClientOnly  *bool
	LogLevel    *slog.Level
}

// With gives s with the overrides laid over it.
func (s Settings) With(o Overrides) Settings {
	for _, key := range Keys {
		key.apply(&o, &s)
	}
	return s
}

// Flags gives the arguments of START that stand for the overrides.
func Flags(o Overrides) []string {
	var flags []string
	for _, key := range Keys {
		if text, ok := key.text(&o); ok {
			flags = append(flags, "--"+key.Flag()+"="+text)
		}
	}
	return flags
}
