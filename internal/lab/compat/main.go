// Command compat fails if the working tree would break a program that was written
// against a release. It compares exported Go, commands and flags, TOML keys and
// JSON fields. Run it from the repository's root.
package main

import (
	"fmt"
	"os"
	"slices"

	"golang.org/x/sync/errgroup"
	"golang.org/x/tools/go/packages"
)

func main() {
	compatible, err := check()
	if err != nil {
		fmt.Fprintln(os.Stderr, "compat:", err)
		os.Exit(2)
	}
	if !compatible {
		os.Exit(1)
	}
}

// check prints what the working tree breaks of each release.
func check() (compatible bool, err error) {
	var current surface
	released := make([]surface, len(releases))
	var loading errgroup.Group
	loading.Go(func() error { return current.load(".") })
	for i, r := range releases {
		loading.Go(func() error {
			dir, err := r.extract()
			if err != nil {
				return err
			}
			return released[i].load(dir)
		})
	}
	if err := loading.Wait(); err != nil {
		return false, err
	}

	compatible = true
	for i, r := range releases {
		breaks := compare(released[i], current)
		if len(breaks) == 0 {
			continue
		}
		compatible = false
		fmt.Fprintf(os.Stderr, "These changes would break programs that were written against %s:\n", r.version)
		for _, message := range breaks {
			fmt.Fprintln(os.Stderr, " ", message)
		}
	}
	return compatible, nil
}

// A surface is all that other programs can depend on in one source tree.
type surface struct {
	packages []*packages.Package
	commands map[string]command
}

func (s *surface) load(root string) (err error) {
	s.packages, err = loadPackages(root)
	if err != nil {
		return fmt.Errorf("load the packages in %s: %w", root, err)
	}
	s.commands, err = loadCommands(root)
	if err != nil {
		return fmt.Errorf("list the commands in %s: %w", root, err)
	}
	return nil
}

// compare returns a message for each incompatible change.
func compare(released, current surface) []string {
	breaks := slices.Concat(
		compareGo(released.packages, current.packages),
		compareCommands(released.commands, current.commands),
		compareDocuments(jsonFormat, released.packages, current.packages),
		compareDocuments(tomlFormat, released.packages, current.packages),
	)
	slices.Sort(breaks)
	return slices.Compact(breaks)
}
