package main

import (
	"os/exec"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

const module = "handoff"

// The lab, its tests and the benchmark are not shipped, so they promise nothing.
var unshipped = regexp.MustCompile(`^` + module + `/internal/(lab|e2e|bench)(/|$)`)

// loadPackages checks the product's types from source, since compiled packages leave
// out the unexported ones.
func loadPackages(root string) ([]*packages.Package, error) {
	list := exec.Command("go", "list", "-find", "./...")
	list.Dir = root
	names, err := output(list)
	if err != nil {
		return nil, err
	}
	shipped := slices.DeleteFunc(strings.Fields(string(names)), unshipped.MatchString)
	loaded, err := packages.Load(&packages.Config{Dir: root, Mode: packages.LoadSyntax}, shipped...)
	if err != nil {
		return nil, err
	}
	for _, pkg := range loaded {
		if len(pkg.Errors) > 0 {
			return nil, pkg.Errors[0]
		}
	}
	return loaded, nil
}

func compareGo(released, current []*packages.Package) (breaks []string) {
	for _, change := range apidiff.ModuleChanges(importable(released), importable(current)).Changes {
		if !change.Compatible {
			breaks = append(breaks, "Go: "+change.Message)
		}
	}
	return breaks
}

func importable(all []*packages.Package) *apidiff.Module {
	public := &apidiff.Module{Path: module}
	for _, pkg := range all {
		isInternal := slices.Contains(strings.Split(pkg.PkgPath, "/"), "internal")
		if !isInternal && pkg.Name != "main" {
			public.Packages = append(public.Packages, pkg.Types)
		}
	}
	return public
}
