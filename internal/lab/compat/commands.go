package main

import (
	_ "embed"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
)

// A command is what probe.go.txt reports of one command, or of one of its aliases.
type command struct {
	ArgumentCounts []int
	Flags          map[string]flag
}

type flag struct {
	Shorthand, Type, Default string
	Required                 bool
}

//go:embed probe.go.txt
var probe []byte

var executeCall = regexp.MustCompile(`(\w+)\.ExecuteContextC\(`)

// loadCommands asks cobra itself, since help leaves out what is hidden. It builds
// cmd/handoff with an overlay, in which main calls the probe and runs no command.
func loadCommands(root string) (map[string]command, error) {
	dir, err := filepath.Abs(filepath.Join(root, "cmd", "handoff"))
	if err != nil {
		return nil, err
	}
	source, err := os.ReadFile(filepath.Join(dir, "main.go"))
	if err != nil {
		return nil, err
	}
	if !executeCall.Match(source) {
		return nil, fmt.Errorf("%s/main.go no longer calls ExecuteContextC, which the probe replaces", dir)
	}
	scratch, err := os.MkdirTemp("", "compat-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch)
	overlay, err := writeOverlay(scratch, dir, map[string][]byte{
		"main.go":         executeCall.ReplaceAll(source, []byte("probeCommands($1, ")),
		"compat_probe.go": probe,
	})
	if err != nil {
		return nil, err
	}
	run := exec.Command("go", "run", "-overlay", overlay, ".")
	run.Dir = dir
	listing, err := output(run)
	if err != nil {
		return nil, err
	}
	var commands map[string]command
	err = json.Unmarshal(listing, &commands)
	return commands, err
}

// writeOverlay returns a file for go's -overlay, which makes files appear to be in dir.
func writeOverlay(scratch, dir string, files map[string][]byte) (string, error) {
	replacements := map[string]string{}
	for name, content := range files {
		actual := filepath.Join(scratch, name)
		if err := os.WriteFile(actual, content, 0o600); err != nil {
			return "", err
		}
		replacements[filepath.Join(dir, name)] = actual
	}
	text, err := json.Marshal(struct{ Replace map[string]string }{replacements})
	if err != nil {
		return "", err
	}
	path := filepath.Join(scratch, "overlay.json")
	return path, os.WriteFile(path, text, 0o600)
}

func compareCommands(released, current map[string]command) (breaks []string) {
	for path, old := range released {
		now, exists := current[path]
		if !exists {
			breaks = append(breaks, fmt.Sprintf("command: %s: removed", path))
			continue
		}
		for _, change := range compareCommand(old, now) {
			breaks = append(breaks, fmt.Sprintf("command: %s: %s", path, change))
		}
	}
	return breaks
}

func compareCommand(old, now command) (changes []string) {
	for _, count := range old.ArgumentCounts {
		if !slices.Contains(now.ArgumentCounts, count) {
			changes = append(changes, fmt.Sprintf("no longer takes %d arguments", count))
			break
		}
	}
	for name, was := range old.Flags {
		is, exists := now.Flags[name]
		switch {
		case !exists:
			changes = append(changes, fmt.Sprintf("--%s removed", name))
		case was.Shorthand != "" && is.Shorthand != was.Shorthand:
			changes = append(changes, fmt.Sprintf("--%s lost its shorthand -%s", name, was.Shorthand))
		case is.Type != was.Type:
			changes = append(changes, fmt.Sprintf("--%s changed from %s to %s", name, was.Type, is.Type))
		case is.Default != was.Default:
			changes = append(changes,
				fmt.Sprintf("--%s changed its default from %q to %q", name, was.Default, is.Default))
		}
	}
	for name, is := range now.Flags {
		if is.Required && !old.Flags[name].Required {
			changes = append(changes, fmt.Sprintf("--%s is now required", name))
		}
	}
	return changes
}
