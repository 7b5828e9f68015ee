package main

import (
	"fmt"
	"go/types"
	"maps"
	"reflect"
	"slices"
	"strings"

	"golang.org/x/tools/go/packages"
)

// A document is a struct with tags of some format.
type document struct {
	*shape
	nested bool // in another document
}

// findDocuments returns them by their package's path and their name.
func findDocuments(f format, all []*packages.Package) map[string]document {
	s := shaper{format: f, known: map[types.Type]*shape{}, nested: map[types.Type]bool{}}
	tagged := map[string]types.Type{}
	for _, pkg := range all {
		scope := pkg.Types.Scope()
		for _, name := range scope.Names() {
			declared, isType := scope.Lookup(name).(*types.TypeName)
			if isType && hasTags(f, declared.Type()) {
				t := types.Unalias(declared.Type())
				tagged[strings.TrimPrefix(pkg.PkgPath, module+"/")+"."+name] = t
				s.shapeOf(t)
			}
		}
	}
	documents := map[string]document{}
	for name, t := range tagged {
		documents[name] = document{s.shapeOf(t), s.nested[t]}
	}
	return documents
}

func hasTags(f format, t types.Type) bool {
	object, isStruct := t.Underlying().(*types.Struct)
	if !isStruct {
		return false
	}
	for i := range object.NumFields() {
		if reflect.StructTag(object.Tag(i)).Get(string(f)) != "" {
			return true
		}
	}
	return false
}

// compareDocuments lets Go types be renamed and moved. A struct that has kept its name must
// keep its shape. One that has lost its name needs a successor among the structs with new
// names, so that an old struct which happens to look alike cannot stand in for it.
func compareDocuments(f format, releasedPackages, currentPackages []*packages.Package) (breaks []string) {
	released := findDocuments(f, releasedPackages)
	current := findDocuments(f, currentPackages)
	successors := maps.Clone(current)
	for name := range released {
		delete(successors, name)
	}
	for name, old := range released {
		var changes []string
		if now, exists := current[name]; exists {
			changes = compareShapes(name, old.shape, now.shape, nil)
		} else if !old.nested { // A nested struct is compared as a part of its parent.
			changes = compareWithNearest(name, old.shape, successors)
		}
		for _, change := range changes {
			breaks = append(breaks, strings.ToUpper(string(f))+": "+change)
		}
	}
	return breaks
}

// compareWithNearest returns nothing if any successor fits, and otherwise what the best one lacks.
func compareWithNearest(name string, old *shape, successors map[string]document) []string {
	nearest := []string{name + ": removed"}
	mostShared := 0
	for _, candidate := range slices.Sorted(maps.Keys(successors)) {
		now := successors[candidate].shape
		changes := compareShapes(fmt.Sprintf("%s (now %s?)", name, candidate), old, now, nil)
		if len(changes) == 0 {
			return nil
		}
		if shared := countSharedFields(old, now); shared > mostShared {
			nearest, mostShared = changes, shared
		}
	}
	return nearest
}

func countSharedFields(a, b *shape) (count int) {
	for name := range a.fields {
		if _, shared := b.fields[name]; shared {
			count++
		}
	}
	return count
}

// compareShapes descends from path. Parents are the old shapes that it has come through.
func compareShapes(path string, old, now *shape, parents []*shape) (changes []string) {
	switch {
	case slices.Contains(parents, old):
		return nil
	case now.kind != old.kind:
		return []string{fmt.Sprintf("%s: changed from %s to %s", path, old.kind, now.kind)}
	case now.bits < old.bits:
		return []string{fmt.Sprintf("%s: narrowed from %d to %d bits", path, old.bits, now.bits)}
	}
	parents = append(parents, old)
	if old.element != nil {
		return compareShapes(path+"[]", old.element, now.element, parents)
	}
	for _, value := range old.values {
		if !slices.Contains(now.values, value) {
			changes = append(changes, fmt.Sprintf("%s: lost the value %q", path, value))
		}
	}
	for name, was := range old.fields {
		fieldPath := path + " ." + name
		is, exists := now.fields[name]
		switch {
		case !exists:
			changes = append(changes, fieldPath+": removed")
		case is.omittable && !was.omittable:
			changes = append(changes, fieldPath+": may now be left out")
		default:
			changes = append(changes, compareShapes(fieldPath, was.shape, is.shape, parents)...)
		}
	}
	return changes
}
