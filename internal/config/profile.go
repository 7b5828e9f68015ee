package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"handoff/adapt"
	"handoff/internal/configfile"
)

// ProfilePath is where a table from `handoff profile` replaces the built-in one.
func ProfilePath(dir string) string { return filepath.Join(dir, "profile.json") }

func loadProfile(dir string) (adapt.Profile, error) {
	path := ProfilePath(dir)
	text, err := configfile.ReadText(path)
	if errors.Is(err, fs.ErrNotExist) {
		return adapt.BuiltIn()
	} else if err != nil {
		return nil, err
	}
	profile, err := adapt.ParseProfile(text)
	if err == nil {
		return profile, nil
	}
	if line := faultyLine(text); line > 0 {
		return nil, fmt.Errorf("%s: line %d: %w", path, line, err)
	}
	return nil, fmt.Errorf("%s: %w", path, err)
}

// faultyLine returns the line of a profile's first mistake of syntax or type, or 0 if it has none.
func faultyLine(text []byte) int {
	var shape struct {
		Version int
		Modes   map[string]adapt.Cost
	}
	var offset int64
	err := json.Unmarshal(text, &shape)
	if syntax, isSyntax := errors.AsType[*json.SyntaxError](err); isSyntax {
		offset = syntax.Offset
	} else if wrong, isWrongType := errors.AsType[*json.UnmarshalTypeError](err); isWrongType {
		offset = wrong.Offset
	} else {
		return 0
	}
	return 1 + bytes.Count(text[:max(0, offset-1)], []byte("\n"))
}
