cmake_minimum_required(VERSION 3.13)
project(hbs_example C)
find_package(hbs REQUIRED)

add_executable(solve solve.c)
target_link_libraries(solve hbs::hbs m)

add_executable(solve_static solve.c)
target_link_libraries(solve_static hbs::hbs_static m)
