package main

import (
	"go/types"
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
	old, now := importable(released), importable(current)
	defer adoptAliasedTypes(old)()
	defer adoptAliasedTypes(now)()
	for _, change := range apidiff.ModuleChanges(old, now).Changes {
		if !change.Compatible {
			breaks = append(breaks, "Go: "+change.Message)
		}
	}
	return breaks
}

func isInternal(pkg *types.Package) bool {
	return pkg != nil && slices.Contains(strings.Split(pkg.Path(), "/"), "internal")
}

func importable(all []*packages.Package) *apidiff.Module {
	public := &apidiff.Module{Path: module}
	for _, pkg := range all {
		if !isInternal(pkg.Types) && pkg.Name != "main" {
			public.Packages = append(public.Packages, pkg.Types)
		}
	}
	return public
}

// adoptAliasedTypes makes each internal type that has a public alias appear to be declared where the
// alias is, which is how other programs see it. apidiff then compares its fields and methods.
// Otherwise apidiff would take the move to an internal package for a break, and look no further.
func adoptAliasedTypes(public *apidiff.Module) (undo func()) {
	originals := map[*types.TypeName]types.TypeName{}
	for _, pkg := range public.Packages {
		for _, name := range pkg.Scope().Names() {
			alias := pkg.Scope().Lookup(name)
			target := internalTarget(alias)
			if target == nil {
				continue
			}
			originals[target] = *target
			*target = *types.NewTypeName(target.Pos(), pkg, name, target.Type())
		}
	}
	return func() {
		for target, original := range originals {
			*target = original
		}
	}
}

// internalTarget returns nil unless an object is an exported alias that names a type of an internal package.
func internalTarget(object types.Object) *types.TypeName {
	_, isType := object.(*types.TypeName)
	alias, isAlias := object.Type().(*types.Alias)
	if !isType || !isAlias || !object.Exported() {
		return nil
	}
	if next, isChain := alias.Rhs().(*types.Alias); isChain && !isInternal(next.Obj().Pkg()) {
		return nil // The type belongs to the public package of the next alias.
	}
	named, isNamed := types.Unalias(alias).(*types.Named)
	if !isNamed || !isInternal(named.Obj().Pkg()) {
		return nil
	}
	return named.Obj()
}
