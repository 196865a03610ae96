package graph

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
)

// SettingKind says what a Setting is about. The numbers are stored.
type SettingKind uint8

// The kinds of setting.
const (
	// Pin has a snapshot's ID as its key, and any value spares the snapshot.
	Pin SettingKind = iota + 1
	// Note has a snapshot's ID as its key, and the user's text as its value.
	Note
	// Schedule has a random key, and the schedule as its value.
	Schedule
	// Adoption has an Origin as its key, and the secret of a member whose backups have passed to this one as its value.
	Adoption
	// Release has the key of a Missed, and any value lets retention rules take the snapshot that it names.
	Release
)

// Setting is a value that can be changed. Of two with the same kind and key, the higher version counts, and then the
// higher value. An empty value unsets it, and so loses to a value that was set at the same time.
type Setting struct {
	_       struct{} `cbor:",toarray"`
	Kind    SettingKind
	Key     []byte
	Version uint64
	Value   []byte
}

type settingKey struct {
	kind SettingKind
	key  string
}

func (g *Graph) addSetting(s Setting) {
	key := settingKey{s.Kind, string(s.Key)}
	if old, known := g.settings[key]; !known || cmp.Or(cmp.Compare(s.Version, old.Version), bytes.Compare(s.Value, old.Value)) > 0 {
		g.settings[key], g.list = s, nil
	}
}

func (g *Graph) setting(kind SettingKind, key []byte) Setting {
	return g.settings[settingKey{kind, string(key)}]
}

// Settings lists the settings of a kind by their keys, also those that were unset.
func (g *Graph) Settings(kind SettingKind) []Setting {
	return slices.DeleteFunc(g.allSettings(), func(s Setting) bool { return s.Kind != kind })
}

// Set gives the settings the versions with which they replace all that this writer knows.
func (g *Graph) Set(settings ...Setting) []Setting {
	settings = slices.Clone(settings)
	for i, s := range settings {
		settings[i].Version = g.setting(s.Kind, s.Key).Version + 1
	}
	return settings
}

// withSettings gives a snapshot as its pin, its note and the releases leave it.
func (g *Graph) withSettings(s Snapshot) Snapshot {
	s.Pinned, s.Note = len(g.setting(Pin, s.ID[:]).Value) > 0, string(g.setting(Note, s.ID[:]).Value)
	s.Missed = slices.DeleteFunc(slices.Clone(s.Missed), func(m Missed) bool { return len(g.setting(Release, m.Key()).Value) > 0 })
	return s
}

// allSettings lists the settings in order, without those of deleted snapshots.
func (g *Graph) allSettings() []Setting {
	all := slices.SortedFunc(maps.Values(g.settings), func(a, b Setting) int { return cmp.Or(cmp.Compare(a.Kind, b.Kind), bytes.Compare(a.Key, b.Key)) })
	return slices.DeleteFunc(all, func(s Setting) bool {
		return (s.Kind == Pin || s.Kind == Note) && len(s.Key) == len(SnapshotID{}) && g.forgotten.has(SnapshotID(s.Key))
	})
}
