//! The modules of `src` import each other without circles, so that each can be read after only those below it.
//!
//! The rule holds at every level. Among the files and folders of any one folder, none may depend on itself through its
//! siblings, where a folder depends on whatever any file in it does. A re-export counts as an import of the module that
//! defines the item. A `mod.rs` and its own files form one unit, and may use each other. Test modules are left out.
//!
//! The check reads paths, not types. So it does not see a call to a method that a sibling adds in an `impl` block, or a
//! name that arrives through a glob import of a re-export.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;

use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, ItemMod, ItemUse, Macro, Meta, Token, UseTree};

/// The segments of a path, such as `["store", "disk"]`. The crate's root has none.
type Path = Vec<String>;
/// For each module, the siblings that it depends on, each with one import that shows it.
type Graph = BTreeMap<Path, BTreeMap<Path, String>>;

#[derive(Default)]
struct Module {
    /// The path that each `use` gives a name to.
    names: BTreeMap<String, Path>,
    /// Every path that the module mentions, as it is written.
    paths: BTreeSet<Path>,
}

/// Collects the modules by following `mod` declarations from `lib.rs`.
struct Modules<'a> {
    read: &'a dyn Fn(&str) -> Option<String>,
    all: BTreeMap<Path, Module>,
    current: Path,
}

fn is_test_only(attributes: &[Attribute]) -> bool {
    let is_cfg_test = |meta: &Meta| matches!(meta, Meta::List(list) if list.path.is_ident("cfg") && list.tokens.to_string() == "test");
    attributes.iter().any(|attribute| is_cfg_test(&attribute.meta))
}

impl Modules<'_> {
    fn module(&mut self) -> &mut Module {
        self.all.entry(self.current.clone()).or_default()
    }

    fn visit_source(&mut self, candidates: &[String]) {
        let source = candidates.iter().find_map(|file| (self.read)(file));
        self.visit_file(&syn::parse_file(&source.unwrap_or_else(|| panic!("none of {candidates:?} exists"))).unwrap());
    }

    fn add_use(&mut self, mut path: Path, tree: &UseTree) {
        let (last, name) = match tree {
            UseTree::Path(step) => return self.add_use([path, vec![step.ident.to_string()]].concat(), &step.tree),
            UseTree::Group(group) => return group.items.iter().for_each(|tree| self.add_use(path.clone(), tree)),
            UseTree::Name(name) => (Some(&name.ident), None),
            UseTree::Rename(rename) => (Some(&rename.ident), Some(rename.rename.to_string())),
            UseTree::Glob(_) => (None, Some("*".into())),
        };
        path.extend(last.filter(|last| *last != "self").map(ToString::to_string));
        self.module().names.insert(name.or(path.last().cloned()).unwrap(), path.clone());
        self.module().paths.insert(path);
    }

    /// Follows a path, through any re-exports, to the module that defines what it names. Also returns whether the path
    /// names that module itself, and not an item in it.
    fn resolve(&self, from: &[String], path: &[String]) -> (Path, bool) {
        let mut at = from.to_vec();
        for segment in path {
            let child = [&at[..], std::slice::from_ref(segment)].concat();
            match segment.as_str() {
                "crate" => at.clear(),
                "super" => drop(at.pop()),
                "self" => {}
                _ if self.all.contains_key(&child) => at = child,
                _ => {
                    // The filter keeps `use name::name` of another crate from being followed for ever.
                    let imported = self.all[&at].names.get(segment).filter(|target| target[0] != *segment);
                    match imported.map(|target| self.resolve(&at, target)) {
                        Some((module, true)) => at = module,
                        item => return item.unwrap_or((at, false)),
                    }
                }
            }
        }
        (at, true)
    }

    fn graph(&self) -> Graph {
        let mut graph = Graph::new();
        for (from, module) in &self.all {
            for path in &module.paths {
                let (to, _) = self.resolve(from, path);
                // The paths part at two siblings, unless one module lies within the other.
                if let Some(depth) = from.iter().zip(&to).position(|(left, right)| left != right) {
                    let evidence = format!("{} uses {}", from.join("::"), path.join("::"));
                    graph.entry(from[..=depth].into()).or_default().entry(to[..=depth].into()).or_insert(evidence);
                }
            }
        }
        graph
    }
}

impl Visit<'_> for Modules<'_> {
    fn visit_item_mod(&mut self, item: &ItemMod) {
        if is_test_only(&item.attrs) {
            return;
        }
        self.current.push(item.ident.to_string());
        self.module();
        let stem = self.current.join("/");
        match item.content {
            Some(_) => visit::visit_item_mod(self, item),
            None => self.visit_source(&[format!("{stem}.rs"), format!("{stem}/mod.rs")]),
        }
        self.current.pop();
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        if !is_test_only(&item.attrs) {
            self.add_use(Path::new(), &item.tree);
        }
    }

    /// The path in `pub(in crate::store)` is not an import.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        // A single name is local, or else comes from a `use`, which has been counted.
        if path.segments.len() > 1 {
            self.module().paths.insert(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &Macro) {
        if let Ok(arguments) = call.parse_body_with(Punctuated::<Expr, Token![,]>::parse_terminated) {
            arguments.iter().for_each(|argument| self.visit_expr(argument));
        }
        visit::visit_macro(self, call);
    }
}

/// The imports along the shortest circle through `start`, in sorted order, so that a circle has one spelling.
fn circle_through(graph: &Graph, start: &Path) -> Option<BTreeSet<String>> {
    let (mut queue, mut seen) = (VecDeque::from([(start, BTreeSet::new())]), BTreeSet::new());
    while let Some((module, imports)) = queue.pop_front() {
        for (next, evidence) in graph.get(module).into_iter().flatten() {
            let imports: BTreeSet<String> = imports.iter().chain([evidence]).cloned().collect();
            if next == start {
                return Some(imports);
            }
            if seen.insert(next) {
                queue.push_back((next, imports));
            }
        }
    }
    None
}

/// `read` gives the text of a file, by its path below `src`. Each circle is returned as one line.
fn circles(read: &dyn Fn(&str) -> Option<String>) -> Vec<String> {
    let mut modules = Modules { read, all: BTreeMap::new(), current: Path::new() };
    modules.module();
    modules.visit_source(&["lib.rs".into()]);
    let graph = modules.graph();
    let circles: BTreeSet<_> = graph.keys().filter_map(|start| circle_through(&graph, start)).collect();
    circles.into_iter().map(|imports| Vec::from_iter(imports).join("; ")).collect()
}

fn read_source(file: &str) -> Option<String> {
    fs::read_to_string(format!("{}/src/{file}", env!("CARGO_MANIFEST_DIR"))).ok()
}

fn circles_in(source: &str) -> Vec<String> {
    circles(&|_| Some(source.into()))
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let circles = circles(&read_source);
    assert!(circles.is_empty(), "move what these modules share to a module below them:\n{}", circles.join("\n"));
}

#[test]
fn an_upward_import_in_the_real_sources_is_found() {
    let import = "protocol uses crate::store::Store";
    let with_import = |file: &str| {
        read_source(file)
            .map(|source| if file == "protocol/mod.rs" { source + "use crate::store::Store;" } else { source })
    };
    assert!(circles(&with_import).iter().any(|circle| circle.contains(import)));
}

#[test]
fn a_circle_is_found_however_it_is_spelled() {
    for back in [
        "use crate::a::A;",
        "use super::{a::{self as other}};",
        "use super::a::*;",
        "use super::Exported;",
        "fn f(_: Vec<crate::a::A>) {}",
        "fn f() { println!(\"{}\", super::a::A); }",
        "mod inner { use super::super::a::A; }",
    ] {
        let source = format!("pub use self::a::A as Exported; mod a {{ use super::b::B; }} mod b {{ {back} }}");
        assert_eq!(circles_in(&source).len(), 1, "{back}");
    }
    assert_eq!(
        circles_in("mod a { use crate::b::B; } mod b { use crate::c::C; } mod c { use crate::a::A; }"),
        ["a uses crate::b::B; b uses crate::c::C; c uses crate::a::A"]
    );
}

#[test]
fn imports_that_point_one_way_pass() {
    for source in [
        "mod a { use crate::{b::B, c::C}; } mod b { use crate::c::C; } mod c { use other::a::A; }",
        "mod a { use crate::b::B; } mod b { #[cfg(test)] mod tests { use crate::a::A; } }",
        "mod a { use other::Kind; use Kind::Variant; }",
        "mod a { use self::inner::Part; mod inner { use super::Whole; } }",
    ] {
        assert_eq!(circles_in(source), [""; 0], "{source}");
    }
}
