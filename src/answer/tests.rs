use super::*;

const SURFACE: Facts = Facts {
    want: Want::Solution(1),
    tolerance: 1e-8,
    size: 100_000,
    is_complex: false,
    entry: Some(2.0),
    product: Some(1200.0),
    has_adjoint: true,
    breadth: Some(8.0),
    spread: 1.0,
    condition: 1e3,
    is_definite: true,
    symmetry: Symmetry::Hermitian,
    asymmetry: Some(0.0),
    fits_dense: false,
};

fn first(facts: Facts) -> Route {
    facts.next(&[]).unwrap()
}

fn measured(error: f64, misfit: f64) -> Finding {
    Finding::Measured(Quality { error, typical: error / 30.0, misfit, ..Quality::default() })
}

#[test]
fn more_or_dearer_products_ask_for_a_tighter_factorization() {
    let [one, dear, many] = [(1, 1e3), (1, 1e5), (1000, 1e3)].map(|(columns, cost)| {
        first(Facts { want: Want::Solution(columns), product: Some(cost), ..SURFACE }).tolerance
    });
    let direct = first(Facts { want: Want::Factorization, ..SURFACE }).tolerance;
    assert!(one > 1e-4 && dear < one / 10.0 && many == direct && direct < 1e-10, "{one} {dear} {many} {direct}");
    assert_eq!(first(Facts { product: None, ..SURFACE }).tolerance, direct);
}

#[test]
fn small_sizes_and_high_ranks_are_dense() {
    let small = Facts { size: 1000, fits_dense: true, ..SURFACE };
    assert_eq!(first(small).method, Method::Cholesky);
    assert_eq!(small.next(&[(first(small), Finding::Failed)]).unwrap().method, Method::Lu);
    assert_eq!(first(Facts { asymmetry: Some(1e-9), ..small }).method, Method::Lu);
    let large = Facts { size: 10_000, ..small };
    assert_eq!(first(large).method, Method::Sweep);
    assert_eq!(large.next(&[(first(large), Finding::Costly)]).unwrap().method, Method::Cholesky);
}

#[test]
fn the_measured_error_sets_the_next_tolerance() {
    let facts = Facts { want: Want::Factorization, tolerance: 1e-4, ..SURFACE };
    let route = first(facts);
    let next = facts.next(&[(route, measured(1e-2, route.tolerance))]).unwrap();
    assert!((next.tolerance / route.tolerance - 4e-4).abs() < 1e-9);
    assert_eq!(facts.next(&[(route, measured(1e-2, route.tolerance)), (next, measured(9e-3, next.tolerance))]), None);
    assert_eq!(facts.next(&[(route, measured(1e-2, 1e-3))]).unwrap().method, Method::Checked);
}

#[test]
fn a_symmetry_is_taken_only_as_far_as_it_holds() {
    let nearly = Facts { asymmetry: Some(1e-6), ..SURFACE };
    assert_eq!(first(nearly).symmetry, Symmetry::Hermitian);
    assert_eq!(first(Facts { want: Want::Factorization, ..nearly }).symmetry, Symmetry::General);
}

#[test]
fn products_on_a_surface_give_only_a_preconditioner() {
    let facts = Facts { entry: None, product: Some(2e4), ..SURFACE };
    let plain = first(facts);
    assert!(matches!(plain.method, Method::Plain(10..100)));
    assert_eq!(facts.next(&[(plain, Finding::Failed)]).unwrap().method, Method::Strong(12, 308));
    assert_eq!(first(Facts { want: Want::Solution(50), ..facts }).method, Method::Strong(12, 308));
    assert_eq!(Facts { want: Want::Factorization, ..facts }.next(&[]), None);
}

#[test]
fn every_search_ends() {
    for entry in [None, Some(2.0)] {
        for finding in [Finding::Failed, measured(1e3, 1e-16), measured(0.9, 1.0)] {
            let (facts, mut history) = (Facts { entry, size: 5000, fits_dense: true, ..SURFACE }, Vec::new());
            while let Some(route) = facts.next(&history) {
                history.push((route, finding));
            }
            assert!((1..=MOST_ROUTES).contains(&history.len()));
        }
    }
}
